"""From a table and formulas to standardised design matrices."""
