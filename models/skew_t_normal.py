"""Wu, Tian, Zhang and Ma (2017): joint location, scale and skewness with the skew-t-normal.

Import `model` and `estimate` for your own data. Run this file for the paper's tables.
"""

import bayesjoint as bj


def model(formula, data, scale="1", skew="1", nu=4):
    """Return y ~ StN(x'β, exp(z'γ), w'α, ν), with ν known.

    `formula` names y and x, `scale` names z, and `skew` names w.
    """
    return bj.Model(formula, data, "skew_t_normal", scale=scale, skew=skew, nu=nu)


def estimate(model, penalty="scad"):
    """Fit as the paper does: "scad", "lasso" or "hard" in the data's units, by LQA and BIC."""
    return model.fit(penalty, select="bic", solver="lqa", standardize=False)


if __name__ == "__main__":
    from tables.skew_t_normal import main

    main()
