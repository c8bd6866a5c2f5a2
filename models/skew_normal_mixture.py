"""Wu, Yang and Tao (2021): a skew-normal mixture of joint location and scale models.

Import `model` and `estimate` for your own data. Run this file for the paper's tables.
"""

import bayesjoint as bj


def model(formula, data, scale="1", components=2):
    """Return y ~ Σ_j π_j SN(x'β_j, exp(h'γ_j), λ_j).

    `formula` names y and x, and `scale` names h.
    """
    return bj.Model(formula, data, "skew_normal", scale=scale, components=components)


def estimate(model, penalty="scad"):
    """Fit as the paper does: "scad", "lasso" or "hard" in the data's units, by EM with LQA."""
    return model.fit(penalty, select="bic", solver="lqa", standardize=False)


if __name__ == "__main__":
    from tables.skew_normal_mixture import main

    main()
