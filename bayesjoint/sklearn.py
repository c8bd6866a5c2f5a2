"""A scikit-learn regressor. It needs the extra ``bayesjoint[sklearn]``."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.pipeline import Pipeline
    from sklearn.utils import Tags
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

from bayesjoint.arrays import Array, Seed
from bayesjoint.bayes.priors.blocks import PriorLike
from bayesjoint.data.frames import as_frame
from bayesjoint.errors import ExactFitError, warn
from bayesjoint.families import Family
from bayesjoint.model import Model
from bayesjoint.optimize.penalties import Penalty
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior

#: Covariates: a pandas or polars frame, or whatever scikit-learn can make an array of.
type Covariates = Any

#: The arguments of `Model.fit` that have no meaning with a prior, in the order of their names.
_FIT_ONLY = ("adaptive", "penalty", "ridge", "select", "solver", "standardize", "tau")
#: The sd of the noise that is added to an exact fit's response, as a share of its largest value.
_NOISE = 1e-7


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
        family: str | Family = "normal",
        *,
        location: str = ".",
        scale: str = "1",
        skew: str = "1",
        nu: float | str | None = None,
        zero: str | None = None,
        components: int = 1,
        gate: str = "1",
        penalty: str | Penalty | None = "scad",
        tau: ArrayLike | None = None,
        select: str | None = None,
        adaptive: bool = True,
        standardize: bool = True,
        ridge: float | str = "auto",
        keep: str | Iterable[str] = (),
        solver: str = "newton",
        prior: PriorLike | None = None,
        random_state: Seed | np.random.RandomState = 0,
    ) -> None:
        self.family = family
        self.location = location
        self.scale = scale
        self.skew = skew
        self.nu = nu
        self.zero = zero
        self.components = components
        self.gate = gate
        self.penalty = penalty
        self.tau = tau
        self.select = select
        self.adaptive = adaptive
        self.standardize = standardize
        self.ridge = ridge
        self.keep = keep
        self.solver = solver
        self.prior = prior
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _frame(self, X: Covariates, reset: bool) -> pd.DataFrame:
        """Validate X, letting a frame's text, dates and durations through for `Model` to read.

        `reset` is True for the training rows, whose columns scikit-learn then remembers.
        """
        if type(X).__module__.startswith("polars"):
            X = as_frame(X)
        if isinstance(X, np.ndarray) and X.dtype.kind in "mM" and X.ndim == 2:
            X = pd.DataFrame(X)
        if isinstance(X, pd.DataFrame) and any(dtype.kind not in "fiuc" for dtype in X.dtypes):
            frame = validate_data(self, X, reset=reset, skip_check_array=True)
            if frame.isna().any(axis=None):
                raise ValueError("X contains NaN.")
        else:
            fewest_rows = 2 if reset else 1
            array = validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=fewest_rows)
            frame = pd.DataFrame(array)
        numbered = [f"x{i}" for i in range(self.n_features_in_)]
        names = getattr(self, "feature_names_in_", numbered)
        return frame.set_axis(names, axis=1).reset_index(drop=True)

    def _with_response(self, frame: pd.DataFrame, y: Array) -> pd.DataFrame:
        if len(y) != len(frame):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {len(frame)} and {len(y)}."
            )
        responses = pd.DataFrame(y.reshape(len(y), -1), columns=self._responses)
        return pd.concat([frame, responses], axis=1)

    def fit(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array of shape (rows, covariates)
        y : array of shape (rows,) or (rows, responses)
        sample_weight : array of shape (rows,), optional
            Case weights: a row of weight 2 counts as two rows.

        Returns
        -------
        self
        """
        if y is None:
            raise ValueError("JointRegressor requires y to be passed, but the target y is None.")
        _check_order(X, y=y, sample_weight=sample_weight)
        frame = self._frame(X, reset=True)
        response = check_array(_in_days(y), ensure_2d=False, dtype=float, input_name="y")
        self._responses = _response_names(response[0].size, frame.columns)
        # Predictions have the shape that y had.
        self._column = response.ndim == 2 and response.shape[1] == 1
        frame = self._with_response(frame, response)
        weights = _check_sample_weight(sample_weight, response, ensure_non_negative=True)

        # Repeats must not hide that the location could interpolate the distinct rows.
        if len(frame[weights > 0].drop_duplicates()) <= self.n_features_in_:
            frame, weights = _merge_repeats(frame, weights)
        try:
            self.result_ = self._fit(frame, weights)
        except ExactFitError:
            # Pipelines expect a fit to noise-free data, which has no maximum likelihood.
            warn("y is constant or is fitted exactly, so noise of 1e-7 of its size was added.")
            size = np.abs(response).max() or 1.0
            noise = np.random.default_rng(0).normal(size=(len(frame), len(self._responses)))
            frame[self._responses] += _NOISE * size * noise
            self.result_ = self._fit(frame, weights)
        return self

    def _fit(self, frame: pd.DataFrame, weights: Array) -> Fit | Posterior:
        model = Model(
            f"{' + '.join(self._responses)} ~ {self.location}",
            frame,
            self.family,
            scale=self.scale,
            skew=self.skew,
            nu=self.nu,
            zero=self.zero,
            components=self.components,
            gate=self.gate,
            weights=weights,
        )
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        options = {name: getattr(self, name) for name in _FIT_ONLY}
        if self.prior is None:
            return model.fit(seed=seed, keep=self.keep, **options)

        defaults = JointRegressor().get_params()
        for name, value in options.items():
            if not np.array_equal(value, defaults[name]):
                raise ValueError(f"{name} has no meaning with a prior.")
        return model.approximate(self.prior, seed=seed, keep=self.keep, log_likelihood=False)

    def predict(self, X: Covariates) -> Array:
        """Return the predicted mean, with the columns that y had."""
        check_is_fitted(self)
        mean = self.result_.predict(self._frame(X, reset=False))
        return mean[:, None] if self._column else mean

    def score(self, X: Covariates, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R² of the predicted mean."""
        return super().score(X, _in_days(y), sample_weight)

    def predict_quantiles(self, X: Covariates, q: ArrayLike) -> Array:
        """Return quantiles, with a last axis if `q` is a list."""
        check_is_fitted(self)
        return self.result_.predict(self._frame(X, reset=False), "quantile", q)

    def log_density(self, X: Covariates, y: ArrayLike) -> Array:
        """Return log p(y | x) for each row."""
        check_is_fitted(self)
        _check_order(X, y=y)
        frame = self._frame(X, reset=False)
        response = np.asarray(_in_days(y), float)
        return self.result_.logpdf(self._with_response(frame, response))


def _response_names(count: int, covariates: Iterable[str]) -> list[str]:
    """Name the responses y, or y0, y1 and so on, with underscores before if a covariate clashes."""
    stem = "y"
    while any(name.startswith(stem) for name in covariates):
        stem = "_" + stem
    if count == 1:
        return [stem]
    return [f"{stem}{i}" for i in range(count)]


def _merge_repeats(frame: pd.DataFrame, weights: Array) -> tuple[pd.DataFrame, Array]:
    """Return each distinct row once, with the sum of its weights."""
    totals = pd.Series(weights).groupby([frame[name] for name in frame], observed=True).sum()
    return totals.index.to_frame(index=False), totals.to_numpy()


def _in_days(y: ArrayLike) -> ArrayLike:
    """Return durations in days, as `Model` counts them, and any other response as it is."""
    values = np.asarray(y)
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else y


def _check_order(X: Covariates, **others: object) -> None:
    """Refuse an index that contradicts the order of the rows, by which scikit-learn pairs them."""
    if not isinstance(X, pd.DataFrame):
        return
    for name, other in others.items():
        if not isinstance(other, pd.Series | pd.DataFrame) or len(other) != len(X):
            continue
        if X.index.equals(other.index):
            continue
        # A transformer may number the rows afresh, which says nothing about their order.
        renumbered = X.index.equals(pd.RangeIndex(len(X))) and not other.index.isin(X.index).all()
        if not renumbered:
            raise ValueError(
                f"{name} has another index than X. Put it in the order of X, or pass its "
                ".to_numpy() to go by position."
            )


def log_density_score(estimator: BaseEstimator, X: Covariates, y: ArrayLike) -> float:
    """Score a model by its mean log-density. Pass the function itself as ``scoring=``.

    Parameters
    ----------
    estimator : JointRegressor, or a pipeline or a search that ends in one
    X, y
        The rows to score.

    Returns
    -------
    float
        Higher is better.
    """
    estimator = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(estimator, Pipeline):
        return float(estimator.log_density(X, y).mean())
    if len(estimator) > 1:
        X = estimator[:-1].transform(X)
    return log_density_score(estimator[-1], X, y)
