"""Chen, Ma and Zhou: distribution regression, a linear model with an unknown error density.

Import `model` and `estimate` for your own data. Run this file for the paper's tables.
"""

import bayesjoint as bj


def model(formula, data):
    """Return the model whose β maximises Σ_j log[Σ_i K((r_j - r_i)/h)/(nh)], with r = y - x'β.

    K is Gaussian, and h is the plug-in bandwidth of the least-squares residuals.
    """
    return bj.Model(formula, data, bj.Kernel(adjust=1, start="mean"))


def estimate(model, select=True):
    """Fit as the paper does: the adaptive lasso by LQA, tuned by its GIC, or with no penalty."""
    if not select:
        return model.fit(None)
    return model.fit("lasso", select="gic", solver="lqa", standardize=False)


if __name__ == "__main__":
    from tables.distribution_regression import main

    main()
