"""Wu, Zhang and Xu: joint mean and dispersion models of the lognormal distribution.

Import `model` and `estimate` for your own data. Run this file for the paper's tables.
"""

import bayesjoint as bj


def model(formula, data, dispersion="1"):
    """Return a lognormal y with log E[y] = x'β and log(Var[y]/E[y]²) = z'γ.

    `formula` names y and x, and `dispersion` names z.
    """
    return bj.Model(formula, data, "lognormal", scale=dispersion)


def estimate(model, penalty="scad"):
    """Fit as the paper does: "scad", "lasso" or "hard" in the data's units, by LQA and BIC."""
    return model.fit(penalty, select="bic", solver="lqa", standardize=False)


if __name__ == "__main__":
    from tables.lognormal import main

    main()
