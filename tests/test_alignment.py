import numpy as np
import pytest
from helpers import quiet
from numpy.testing import assert_allclose
from scipy import stats

import bayesjoint as bj


@pytest.mark.parametrize("parametrization", ["givens", "cholesky"])
@pytest.mark.parametrize(
    ("columns", "location", "printed"),
    [  # the locations are those of R's sn::msn.mle
        (["Ht", "BMI"], [180.510846898, 19.9780098544], "0.019"),
        (["Ht", "Bfat"], [182.481311592, 5.73077355535], "19.03"),
        (["Ht", "Wt", "Bfat"], [182.861073192, 76.066207451, 5.847238873], "47.72"),
    ],
)
def test_alignment_reproduces_the_thesis(shared_data, parametrization, columns, location, printed):
    with quiet(bj.FitWarning):
        test = bj.skew_alignment_test(
            shared_data("ais")[columns], location, parametrization=parametrization
        )
    assert round(test.statistic, len(printed.split(".")[1])) == float(printed)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistics.min(), len(columns) - 1))


@pytest.mark.parametrize("parametrization", ["givens", "cholesky"])
def test_alignment_refits_an_unknown_location(shared_data, parametrization):
    frame = shared_data("ais")[["Ht", "BMI"]]
    test = bj.skew_alignment_test(frame, parametrization=parametrization)
    assert_allclose(test.location, [180.510846898, 19.9780098544], atol=1e-3)
    assert round(test.statistic, 3) == 0.004
    assert np.isfinite(test.eigenvector_se).all()


@pytest.mark.parametrize("parametrization", ["givens", "cholesky"])
def test_alignment_finds_suprema_at_infinite_skewness(ais, parametrization):
    """There one combination u is half-normal, so a search over its angle is exact."""
    y, angles = ais[["ht", "pcBfat"]].values, np.linspace(1.4, 1.7, 30_001)
    u, v = y @ [np.cos(angles), np.sin(angles)], y @ [-np.sin(angles), np.cos(angles)]
    half = ((u - u.min(axis=0)) ** 2).mean(axis=0)
    explained = ((u - u.mean(axis=0)) * v).mean(axis=0) ** 2 / u.var(axis=0)
    null, free = (half * v.var(axis=0)).min(), (half * (v.var(axis=0) - explained)).min()
    with pytest.warns(bj.FitWarning, match="infinity"):
        test = bj.skew_alignment_test(y, parametrization=parametrization)
    assert_allclose(test.statistic, len(y) * np.log(null / free), atol=0.01)


def test_alignment_errors_match_repeated_samples():
    rng, found = np.random.default_rng(0), []
    for _ in range(2000):
        z = rng.normal(size=(400, 2)) @ [[1.6, 1.2], [-0.6, 0.8]]
        z *= np.sign(z @ [0.8, 0.6] + rng.normal(size=400))[:, None]
        values, vectors = np.linalg.eigh(z.T @ z / 400)
        found.append([*values[::-1], *np.abs(vectors[:, 1])])
    test = bj.skew_alignment_test(z, [0, 0])
    assert_allclose(
        [*test.eigenvalue_se, *test.eigenvector_se[:, 0]], np.std(found, axis=0), rtol=0.25
    )
    assert test.statistics[0] < 10 < test.statistics[1]
