"""Minimise one penalised objective from one start.

`newton.py` serves every model. Its compiled arithmetic is in `steps.py`, and the weighted lasso
that each of its steps solves is in `quadratic.py`. `ecm.py` serves several responses, with
`ecm_steps.py` and `glasso.py`. Both solvers return the `Solution` of `solution.py`.
"""
