import numpy as np
import pandas as pd
import pytest
from helpers import generator, numeric_gradient, numeric_hessian, quiet
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayesjoint as bj
from bayesjoint.alignment import starts
from bayesjoint.alignment.profile import Maximum, Profile
from bayesjoint.alignment.search import maximise

both_parametrizations = pytest.mark.parametrize("parametrization", ["givens", "cholesky"])


def run(*arguments, **settings):
    with quiet(bj.FitWarning):
        return bj.skew_alignment_test(*arguments, **settings)


def sample(n, p, slant):
    """Skew-normal rows with location zero, whose skewness follows no axis in particular."""
    rng = generator(100 * n + 10 * p + slant)
    z = rng.normal(size=(n, p))
    return z * np.sign(slant * z[:, :1] + rng.normal(size=(n, 1))) @ rng.normal(size=(p, p))


def loglik(y, location, scatter, skew):
    normal = stats.multivariate_normal(location, scatter).logpdf(y)
    return (np.log(2) + normal + stats.norm.logcdf((y - location) @ skew)).sum()


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def assert_stable(y, location):
    rng, expected = generator(1), run(y, location).statistics
    for other in (
        run(rng.permutation(y), location, parametrization="cholesky"),
        run(y * (1 + 1e-13 * rng.normal(size=y.shape)), location),
    ):
        assert_allclose(other.statistics, expected, atol=1e-3, rtol=0, equal_nan=False)


@both_parametrizations
@pytest.mark.parametrize(
    ("columns", "location", "printed"),
    [  # the locations are those of R's sn::msn.mle
        (["ht", "bmi"], [180.510846898, 19.9780098544], "0.019"),
        (["ht", "pcBfat"], [182.481311592, 5.73077355535], "19.03"),
        (["ht", "wt", "pcBfat"], [182.861073192, 76.066207451, 5.847238873], "47.72"),
    ],
)
def test_alignment_reproduces_the_thesis(ais, parametrization, columns, location, printed):
    frame = ais.copy()
    frame.loc[[57, 145, 169], "wt"] = [68.85, 94.25, 67.05]  # as in sn
    test = run(frame[columns], location, parametrization=parametrization)
    assert round(test.statistic, len(printed.split(".")[1])) == float(printed)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistics.min(), len(columns) - 1))


@both_parametrizations
def test_alignment_refits_an_unknown_location(ais, parametrization):
    test = bj.skew_alignment_test(ais[["ht", "bmi"]], parametrization=parametrization)
    assert_allclose(test.location, [180.510846898, 19.9780098544], atol=1e-3)
    assert round(test.statistic, 3) == 0.004
    assert np.isfinite(test.eigenvector_se).all()


@both_parametrizations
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


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("n", "p", "slant"),
    [(12, 2, 0), (150, 2, 2), (40, 2, 20), (25, 3, 0), (100, 3, 20), (60, 4, 2)],
)
def test_alignment_ignores_order_rounding_and_parametrization(n, p, slant, known):
    assert_stable(sample(n, p, slant), np.zeros(p) if known else None)


@pytest.mark.parametrize("columns", ["ht pcBfat", "ht wt pcBfat"])
def test_alignment_is_stable_on_the_athletes_and_at_their_fitted_location(ais, columns):
    y = ais[columns.split()].values
    assert_stable(y, None)
    assert_stable(y, run(y).location)


@pytest.mark.parametrize("level", [0, 1, 4])
def test_alignment_with_a_known_location_on_the_edge(level):
    """Rows at ξ, or in balance about it along the edge, keep Φ = ½ under every hypothesis."""
    y = np.abs(generator(2).normal(size=(40, 2))) * [3, 1] - [1, 0]
    y[:level] = [[0, 0]] if level == 1 else np.outer([-2, -1, 1, 2], [1, 0])[:level]
    angles = np.linspace(0, np.pi, 200_001)
    u, v = y @ [np.cos(angles), np.sin(angles)], y @ [-np.sin(angles), np.cos(angles)]
    variances = (u**2).mean(axis=0) * (v**2).mean(axis=0)
    at_infinity = 40 * np.log(variances[u.min(axis=0) > -1e-12].min() / np.linalg.det(y.T @ y / 40))
    with pytest.warns(bj.FitWarning, match="infinity"):
        test = bj.skew_alignment_test(y + 7, [7, 7])
    assert test.statistic <= at_infinity + 1e-3
    assert_stable(y + 7, [7, 7])


def test_alignment_finds_no_skewness_about_the_mean():
    y = sample(30, 3, 2)
    for rows, location in (y, y.mean(axis=0)), (np.vstack([y, -y]), np.zeros(3)):
        assert_allclose(bj.skew_alignment_test(rows, location).statistics, 0, atol=1e-6)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("j", [None, 0, 1, 2])
def test_profile_is_the_likelihood_of_a_model_that_meets_the_hypothesis(known, j):
    y = sample(40, 3, 2)
    profile = Profile(y, np.zeros(3) if known else None)
    normal = loglik(y, profile.centre, profile.scatter, np.zeros(3))

    def by_scipy(x):
        return (normal - loglik(y, *profile.parameters(Maximum(0, x), j))) / 40

    for x in generator(3).normal(size=(5, 4 - known)):
        value, gradient = profile.gaussian(x, j)
        gradient = gradient + profile.skewing_derivatives(x).first @ profile.rows
        assert_allclose(value + profile.skewing(x), by_scipy(x), atol=1e-8)
        assert_allclose(gradient, numeric_gradient(by_scipy, x, 1e-5), atol=1e-4, rtol=1e-4)
        curvature = profile.rows.T * profile.skewing_derivatives(x).second @ profile.rows
        assert_allclose(curvature, numeric_hessian(profile.skewing, x), atol=1e-5)
        if j is not None:
            _, scatter, skew = profile.parameters(Maximum(0, x), j)
            assert_allclose(scatter @ skew, np.linalg.eigvalsh(scatter)[2 - j] * skew, rtol=1e-7)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(("n", "slant"), [(15, 0), (80, 2), (40, 20)])
def test_no_start_of_a_plain_search_does_better(n, slant, known):
    y, rng = sample(n, 2, slant), generator(4)
    profile = Profile(y, np.zeros(2) if known else None)
    normal = loglik(y, profile.centre, profile.scatter, np.zeros(2))
    nulls, free = maximise(profile)

    def loss(x, j):
        r = (y - (not known) * x[:2]) @ rotation(x[2])
        log_sd = x[3] + np.array([x[4] ** 2, 0])
        z = r / np.exp(log_sd)
        u = z @ x[5:] if j is None else z[:, j] * x[5]
        return -special.log_ndtr(u).sum() + (z**2).sum() / 2 + n * (log_sd.sum() + np.log(np.pi))

    for j, found in zip([0, 1, None], [*nulls, free], strict=True):
        with np.errstate(all="ignore"):
            plain = [optimize.minimize(loss, x, (j,), "SLSQP").fun for x in rng.normal(size=(8, 7))]
        assert n * found.loss - normal <= np.nanmin(plain) + 1e-4
        if not (known and found.infinite):
            reached = loglik(y, *profile.parameters(found, j))
            assert_allclose(reached, normal - n * found.loss, atol=1e-3)


def test_alignment_does_without_the_hull(ais, monkeypatch):
    frame = ais[["ht", "wt", "pcBfat"]]
    expected = run(frame).statistics
    monkeypatch.setattr(starts, "HULL_VARIABLES", 2)
    assert_allclose(run(frame).statistics, expected, atol=1e-3)


def test_alignment_errors_at_infinite_skewness_hold_the_edge_fixed(ais):
    y = ais[["ht", "pcBfat"]].values
    test = run(y)

    def loss(x):
        axes, values = rotation(x[2]) @ test.eigenvectors, test.eigenvalues * (1 + x[:2])
        location = test.location + x[3] * rotation(np.pi / 2) @ starts.unit(test.skew)
        return -stats.multivariate_normal(location, axes * values @ axes.T).logpdf(y).sum()

    errors = np.sqrt(np.linalg.inv(numeric_hessian(loss, np.zeros(4))).diagonal())
    assert_allclose(test.eigenvalue_se, test.eigenvalues * errors[:2], rtol=1e-3)
    assert_allclose(test.eigenvector_se, np.abs(test.eigenvectors[::-1]) * errors[2], rtol=1e-3)


def test_alignment_errors_match_repeated_samples():
    rng = generator()
    z = rng.normal(size=(2000, 400, 2)) @ [[1.6, 1.2], [-0.6, 0.8]]
    z *= np.sign(z @ [0.8, 0.6] + rng.normal(size=(2000, 400)))[..., None]
    values, vectors = np.linalg.eigh(z.mT @ z / 400)
    spread = np.hstack([values[:, ::-1], np.abs(vectors[..., 1])]).std(axis=0)
    # A hundred samples together have a tenth of the error, and estimate it to 1%.
    test = bj.skew_alignment_test(z[:100].reshape(-1, 2), [0, 0])
    assert_allclose([*test.eigenvalue_se, *test.eigenvector_se[:, 0]], spread / 10, rtol=0.1)
    assert test.statistics[0] < stats.chi2.isf(1e-6, 1) < test.statistics[1]


def test_a_labelled_location_is_aligned_and_row_names_are_left_out(ais):
    frame = ais[["ht", "bmi"]]
    expected = bj.skew_alignment_test(frame, [180, 20]).statistics
    found = bj.skew_alignment_test(frame.assign(rownames=1), pd.Series({"bmi": 20, "ht": 180}))
    assert_allclose(found.statistics, expected)
