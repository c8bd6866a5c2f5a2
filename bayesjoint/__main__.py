"""Run the command line as ``python -m bayesjoint``."""

from bayesjoint.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
