"""Several responses, with one precision matrix."""
