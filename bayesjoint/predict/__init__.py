"""From a model's parameters to the distribution of its response, and that one's scores."""
