"""Chen (2011): sparse multivariate regression with t, skew-normal and skew-t errors.

Import `model` and `estimate` for your own data. Run this file for the thesis's tables.
"""

import bayesjoint as bj


def model(formula, data, errors="student_t", nu=None):
    """Return y = B'x + e for a formula such as "y1 + y2 ~ x1 + x2". e has precision matrix Ω.

    `errors` is "normal" (MRCE), "student_t" (MRCEI and MRCEII), "skew_normal" (MRSN) or "skew_t"
    (MRST). The degrees of freedom `nu` are estimated unless they are given.
    """
    return bj.Model(formula, data, errors, nu=nu)


def estimate(model, **tuning):
    """Fit as the thesis does: plain lasso penalties on B and Ω, in the data's units, by ECM.

    Cross-validation chooses both. `tuning` goes to `Model.fit`, as ``select="cp"`` for MRCEII.
    """
    tuning = tuning if "validation" in tuning else {"select": "cv"} | tuning
    return model.fit("lasso", adaptive=False, standardize=False, **tuning)


if __name__ == "__main__":
    from tables.multivariate import main

    main()
