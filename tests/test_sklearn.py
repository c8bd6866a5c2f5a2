import pandas as pd
import pytest
from helpers import seed
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayesjoint as bj
from bayesjoint.sklearn import JointRegressor, log_density_score


@pytest.mark.filterwarnings("ignore::bayesjoint.errors.BayesjointWarning")
@parametrize_with_checks([JointRegressor()])
def test_check_estimator(estimator, check):
    check(estimator)


def test_a_frame_with_a_factor_gives_the_models_own_fit(data):
    X = data[["a", "b", "c", "g"]]
    estimator = JointRegressor("student_t", scale="c", nu=5).fit(X, data.y)
    fit = bj.Model("y ~ a + b + c + g", data, "student_t", scale="c", nu=5).fit()
    assert_allclose(
        estimator.predict_quantiles(X, [0.1, 0.9]), fit.predict(kind="quantile", q=[0.1, 0.9])
    )
    assert_allclose(log_density_score(estimator, X, data.y), fit.loglik / 200)


def test_pipelines_and_searches(data):
    X, pipeline = data[list("abcd")].values, make_pipeline(StandardScaler(), JointRegressor())
    grid = {"jointregressor__scale": ["1", "."]}
    search = GridSearchCV(pipeline, grid, scoring=log_density_score, cv=3).fit(X, data.y)
    assert search.best_params_ == {"jointregressor__scale": "."}
    unpenalised = pipeline.set_params(jointregressor__penalty=None)
    assert_allclose(
        *(cross_val_score(e, X, data.y, cv=3) for e in (unpenalised, LinearRegression()))
    )


def test_an_index_that_contradicts_the_order_is_refused(data):
    X, shuffled = data[["a", "b"]], data.y.sample(frac=1, random_state=seed())
    with pytest.raises(ValueError, match="y has another index than X"):
        JointRegressor().fit(X, shuffled)
    with pytest.raises(ValueError, match="sample_weight has another index"):
        JointRegressor().fit(X, data.y, shuffled)


@pytest.mark.parametrize("columns", [["a", "wait"], ["wait"]])
def test_durations_count_days_whatever_their_unit(data, columns):
    data["wait"] = data.index % 30
    y = (data.y + data.wait).round()
    known = JointRegressor().fit(data[columns], y)
    timed = data.assign(wait=pd.to_timedelta(data.wait, "D").dt.as_unit("s"))[columns]
    fitted = JointRegressor().fit(timed, pd.to_timedelta(y, "D"))
    assert_allclose(fitted.predict(timed), known.predict(data[columns]))
    assert fitted.score(timed, pd.to_timedelta(y, "D")) == pytest.approx(
        known.score(data[columns], y)
    )
