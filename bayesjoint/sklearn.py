"""A scikit-learn regressor. It needs the extra ``bayesjoint[sklearn]``."""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import (
        _check_sample_weight,
        check_array,
        check_is_fitted,
        validate_data,
    )
except ImportError as error:
    raise ImportError(
        "bayesjoint.sklearn needs scikit-learn: install the extra 'sklearn'."
    ) from error

from bayesjoint.arrays import Array
from bayesjoint.data.frames import as_frame
from bayesjoint.errors import ExactFitError, warn
from bayesjoint.model import Model


class JointRegressor(RegressorMixin, BaseEstimator):
    """`Model.fit` or `Model.approximate` behind scikit-learn's interface.

    Parameters
    ----------
    location, scale, skew, gate : str
        Right-hand sides in a frame's column names, or in ``x0``, ``x1``, ... for an array. By
        default the location uses every column and the others none.
    family, nu, zero, components
        As for `Model`.
    penalty, tau, select, adaptive, standardize, ridge, keep, solver
        As for `Model.fit`.
    prior : str, Prior or dict, optional
        With one, such as ``"spike_slab"``, predictions average over `Model.approximate`'s draws.
        Of the line above, only `keep` then has a meaning.
    random_state : int, default 0

    Attributes
    ----------
    result_ : Fit or Posterior
    """

    def __init__(
        self,
        family: Any = "normal",
        *,
        location: str = ".",
        scale: str = "1",
        skew: str = "1",
        nu: float | str | None = None,
        zero: str | None = None,
        components: int = 1,
        gate: str = "1",
        penalty: Any = "scad",
        tau: Any = None,
        select: str | None = None,
        adaptive: bool = True,
        standardize: bool = True,
        ridge: float | str = "auto",
        keep: Any = (),
        solver: str = "newton",
        prior: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.family, self.nu, self.zero, self.components = family, nu, zero, components
        self.location, self.scale, self.skew, self.gate = location, scale, skew, gate
        self.penalty, self.tau, self.select, self.keep = penalty, tau, select, keep
        self.adaptive, self.standardize, self.solver = adaptive, standardize, solver
        self.ridge, self.prior, self.random_state = ridge, prior, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Validate X, letting a frame's text, dates and durations through for `Model` to read."""
        if type(X).__module__.startswith("polars"):
            X = as_frame(X)
        if isinstance(X, np.ndarray) and X.dtype.kind in "mM" and X.ndim == 2:
            X = pd.DataFrame(X)
        if isinstance(X, pd.DataFrame) and any(dtype.kind not in "fiuc" for dtype in X.dtypes):
            frame = validate_data(self, X, reset=reset, skip_check_array=True)
            if frame.isna().any(axis=None):
                raise ValueError("X contains NaN.")
        else:
            frame = pd.DataFrame(
                validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=1 + reset)
            )
        default = [f"x{i}" for i in range(self.n_features_in_)]
        return frame.set_axis(getattr(self, "feature_names_in_", default), axis=1).reset_index(
            drop=True
        )

    def _with_response(self, frame: pd.DataFrame, y: Array) -> pd.DataFrame:
        if len(y) != len(frame):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {len(frame)} and {len(y)}."
            )
        return pd.concat(
            [frame, pd.DataFrame(y.reshape(len(y), -1), columns=self._responses)], axis=1
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` holds case weights."""
        if y is None:
            raise ValueError("JointRegressor requires y to be passed, but the target y is None.")
        _check_order(X, y=y, sample_weight=sample_weight)
        frame = self._frame(X, reset=True)
        y = check_array(_in_days(y), ensure_2d=False, dtype=float, input_name="y")
        stem = "y"
        while any(name.startswith(stem) for name in frame.columns):
            stem = "_" + stem
        self._responses = [stem + str(i) * (y[0].size > 1) for i in range(y[0].size)]
        self._column = y.ndim == 2 and y.shape[1] == 1
        frame = self._with_response(frame, y)
        weights = _check_sample_weight(sample_weight, y, ensure_non_negative=True)
        if len(frame[weights > 0].drop_duplicates()) <= self.n_features_in_:
            # Repeats must not hide that the location could interpolate the distinct rows.
            merged = (
                pd.Series(weights).groupby([frame[name] for name in frame], observed=True).sum()
            )
            frame, weights = merged.index.to_frame(index=False), merged.to_numpy()
        try:
            self.result_ = self._fit(frame, weights)
        except ExactFitError:
            # Pipelines expect a fit to noise-free data, which has no maximum likelihood.
            warn("y is constant or is fitted exactly, so noise of 1e-7 of its size was added.")
            noise = np.random.default_rng(0).normal(size=(len(frame), len(self._responses)))
            frame[self._responses] += 1e-7 * (np.abs(y).max() or 1.0) * noise
            self.result_ = self._fit(frame, weights)
        return self

    def _fit(self, frame: pd.DataFrame, weights: Array) -> Any:
        parts = {
            key: getattr(self, key)
            for key in ("family", "scale", "skew", "nu", "zero", "components", "gate")
        }
        model = Model(
            f"{' + '.join(self._responses)} ~ {self.location}", frame, weights=weights, **parts
        )
        names = ("penalty", "tau", "select", "adaptive", "standardize", "ridge", "keep", "solver")
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        given = {key: getattr(self, key) for key in names}
        if self.prior is None:
            return model.fit(seed=seed, **given)
        for key, default in JointRegressor().get_params().items():
            if key in given and key != "keep" and not np.array_equal(given[key], default):
                raise ValueError(f"{key} has no meaning with a prior.")
        return model.approximate(self.prior, seed=seed, keep=self.keep, log_likelihood=False)

    def predict(self, X: Any) -> Array:
        """Return the predicted mean."""
        check_is_fitted(self)
        mean = self.result_.predict(self._frame(X, reset=False))
        return mean[:, None] if self._column else mean

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predicted mean."""
        return super().score(X, _in_days(y), sample_weight)

    def predict_quantiles(self, X: Any, q: Any) -> Array:
        """Return quantiles, with a last axis if `q` is a list."""
        check_is_fitted(self)
        return self.result_.predict(self._frame(X, reset=False), "quantile", q)

    def log_density(self, X: Any, y: Any) -> Array:
        """Return log p(y | x) for each row."""
        check_is_fitted(self)
        _check_order(X, y=y)
        return self.result_.logpdf(
            self._with_response(self._frame(X, reset=False), np.asarray(_in_days(y), float))
        )


def _in_days(y: Any) -> Any:
    """Return durations in days, as `Model` counts them, and any other response as it is."""
    values = np.asarray(y)
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else y


def _check_order(X: Any, **others: Any) -> None:
    """Refuse an index that contradicts the order of the rows, by which scikit-learn pairs them."""
    for name, other in others.items():
        indexed = isinstance(X, pd.DataFrame) and isinstance(other, pd.Series | pd.DataFrame)
        if indexed and len(X) == len(other) and not X.index.equals(other.index):
            # A transformer may number the rows afresh, which says nothing about their order.
            renumbered = X.index.equals(pd.RangeIndex(len(X)))
            if not renumbered or other.index.isin(X.index).all():
                raise ValueError(
                    f"{name} has another index than X. Put it in the order of X, or pass its "
                    ".to_numpy() to go by position."
                )


def log_density_score(estimator: Any, X: Any, y: Any) -> float:
    """Score a `JointRegressor`, or a pipeline that ends in one, by its mean log-density.

    Pass the function itself as ``scoring=``.
    """
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        return log_density_score(estimator[-1], X, y)
    return float(estimator.log_density(X, y).mean())
