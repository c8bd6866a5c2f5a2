"""The simulations and data behind the papers' tables, one module to a paper."""
