"""Run the command line as ``python -m bayesjoint``."""

from bayesjoint.cli import script

if __name__ == "__main__":
    raise SystemExit(script())
