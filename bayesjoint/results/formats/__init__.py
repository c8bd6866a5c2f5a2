"""Saved results. The formats are described in docs/files.md."""
