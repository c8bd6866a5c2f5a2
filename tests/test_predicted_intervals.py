"""Each predicted quantity's interval is on a scale of its own, and answers have a bounded size."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet
from numpy.testing import assert_allclose
from scipy import stats

import bayesjoint as bj

Z = stats.norm.ppf(0.975)


def test_a_poisson_means_interval_is_on_the_log_scale():
    fit = bj.Model("y ~ 1", {"y": [1, 1] + [0] * 8}, "poisson").fit(None)
    found = np.array(fit.predict(interval=0.95))[:, 0]
    assert_allclose(found, 0.2 * np.exp(np.array([0, -Z, Z]) / np.sqrt(2)), rtol=1e-5)


def test_an_sds_interval_is_on_the_log_scale():
    y = generator().normal(size=8)
    found = np.array(bj.Model("y ~ 1", {"y": y}).fit(None).predict(kind="sd", interval=0.95))[:, 0]
    assert_allclose(found, y.std() * np.exp(np.array([0, -Z, Z]) / 4), rtol=1e-5)


def test_a_level_beyond_a_gevs_fitted_end_may_still_be_exceeded():
    y = stats.genextreme.ppf((np.arange(40) + 0.5) / 40, 0.25)
    fit = bj.Model("y ~ 1", {"y": y}, "gev").fit(None)
    end = fit.predict(kind="quantile", q=1.0)[0]
    estimate, lower, upper = np.array(fit.predict(kind="exceedance", y=end + 0.05, interval=0.95))
    assert estimate[0] == lower[0] == 0
    assert 1e-4 < upper[0] < 0.1


def test_a_gamma_mean_needs_no_column_of_the_scale(data):
    fit = bj.Model("y ~ a", data, "gamma", scale="c").fit(None)
    assert_allclose(fit.predict(data[["a"]]), fit.predict())


def test_a_logged_response_has_the_density_of_its_column(data):
    logged = bj.Model("log(y) ~ a", data).fit(None)
    lognormal = bj.Model("y ~ a", data, "lognormal").fit(None)
    assert_allclose(logged.logpdf(original=True), lognormal.logpdf(), atol=1e-5)


def test_a_simulation_that_cannot_fit_in_memory_is_refused(data):
    with pytest.raises(ValueError, match="100,000,000,000 draws of 200 rows"):
        bj.Model("y ~ a", data).fit(None).simulate(draws=10**11)


def test_each_row_on_dask_takes_its_threshold_from_a_dask_column(data):
    fit = bj.Model("y ~ a", data).fit(None)
    data.loc[3, "a"] = np.nan
    frame = dd.from_pandas(data, npartitions=3)
    with quiet(bj.DataWarning):
        found = fit.predict(frame, "cdf", y=frame["y"]).compute()
        known = pd.DataFrame({"cdf": fit.predict(data, "cdf", y=data["y"])})
    pd.testing.assert_frame_equal(found, known)
    for in_memory in (data["y"], data["y"].to_numpy()):
        with pytest.raises(TypeError, match="pass a column of that frame"):
            fit.predict(frame, "cdf", y=in_memory)
