"""The terms of a linear predictor, and the columns that they make."""
