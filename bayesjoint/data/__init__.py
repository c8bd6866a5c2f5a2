"""Tables, files and formulas, and the standardising of designs."""
