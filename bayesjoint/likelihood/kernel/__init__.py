"""The kernel likelihood, whose rows are coupled by their residuals' density."""
