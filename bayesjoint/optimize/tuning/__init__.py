"""Choose the size of the penalty."""
