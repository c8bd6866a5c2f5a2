"""`Model`, which checks the user's arguments and hands them to the optimiser or to a sampler.

The constructor turns formulas and data into a `Spec`. From that, `likelihood.build` makes an
`Objective`: the log-likelihood as a function of θ, the vector of standardised coefficients. `fit`
gives the objective to `optimize`, and `sample` and `approximate` give it to `sampling`. Rows on
Dask go through `Streamed` in place of both.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesjoint import likelihood, optimize, specify
from bayesjoint.arrays import Seed
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.priors.blocks import ModelPrior, PriorLike, resolve
from bayesjoint.data import limits
from bayesjoint.data.frames import Data, as_frame, empty_frame_like, has_index, is_dask
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.errors import (
    DataWarning,
    SamplingWarning,
    check_choice,
    check_count,
    printable,
    warn,
)
from bayesjoint.families import Family
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.options import Options, as_penalty, as_tau
from bayesjoint.optimize.penalties import SCAD, Penalty
from bayesjoint.optimize.recipes import recipe
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.spec import Spec
from bayesjoint.streaming import Streamed

if TYPE_CHECKING:
    import pymc

    from bayesjoint.bayes.graph import Graph

#: By default, `approximate` stores the pointwise log-likelihood up to this many draws times rows.
_MOST_POINTWISE_VALUES = 10**8


class Model:
    """A regression for the location, scale and skewness of a response.

    y ~ family(μ, σ², λ, ν), with μ = x'β, log σ² = z'γ and λ = w'α.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"`` for the location. ``"y1 + y2 ~ x"`` makes a multivariate regression.
        ``.`` is every other column but row names, and ``0 +`` drops the intercept. Any part may
        have smooths, ``s(x)`` and ``te(x, z)``, and random effects, such as ``(1 + x | g)``.
        The response may be ``censored(y, lower=, upper=)``, ``truncated(y, lower=, upper=)``,
        ``surv(time, event)`` or ``interval(low, high)``.
    data : pandas, polars or Dask frame, or dict of columns
        The columns used are copied. A Dask frame is instead read in a few passes, now and in each
        `fit` and `approximate`, and its results hold no rows.
    family : str or Family, default "normal"
        For a real response ``normal``, ``student_t``, ``skew_normal``, ``skew_t_normal``,
        ``skew_t``, ``sinh_arcsinh``, ``gev`` or ``kernel``. For a positive one ``lognormal``,
        ``gamma``, ``weibull``, ``box_cox_normal`` or ``box_cox_t``, and for counts ``poisson`` or
        ``negative_binomial``, all with a location on the log scale. For a share, ``beta``.
    scale, skew, gate : str, default "1"
        Right-hand sides for log σ², λ and a mixture's log-odds. With several responses, `skew`
        names those that may be skewed.
    nu : float or str, optional
        A number fixes the tail parameter ν, which is otherwise estimated. Text is a right-hand
        side for log ν.
    zero : str, optional
        A right-hand side, such as ``"1"``, for the log-odds of an extra zero. That inflates the
        zeros of counts, and is a hurdle for a positive family.
    components : int, default 1
        Two or more make a mixture.
    weights : str or array, optional
        Case weights: a row of weight 2 counts as two rows. A Series is aligned by its index.
    missing : {"drop", "raise"}, default "drop"
        What to do with rows that lack a value in a column that is used.
    """

    #: The rows, if they are on Dask.
    _streamed: Streamed | None = None

    def __init__(
        self,
        formula: str,
        data: Data,
        family: str | Family = "normal",
        *,
        scale: str = "1",
        skew: str = "1",
        nu: float | str | None = None,
        zero: str | None = None,
        components: int = 1,
        gate: str = "1",
        weights: str | ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        formulas = {"formula": formula, "scale": scale, "skew": skew, "gate": gate}
        if zero is not None:
            formulas["zero"] = zero
        check_choice("missing", missing, ("drop", "raise"))
        frame = empty_frame_like(data) if is_dask(data) else as_frame(data)
        statement = specify.state(formulas, frame, family, nu, components, weights)
        # It holds only the latest objective, since each has its own copy of the design matrices.
        self._built: dict[Coordinates, Objective] = {}
        # An objective is built at once, so that bad data are refused here.
        if is_dask(data):
            self._streamed = Streamed(statement, data, weights, missing)
            self.spec = self._streamed.spec
            self._streamed.first_objective("canonical")
        else:
            self.spec = specify.specify(statement, frame, has_index(data), weights, missing)
            self._objective("canonical")

    @classmethod
    def _of(cls, spec: Spec) -> Self:
        """Return the model of a specification that has been checked already."""
        model = cls.__new__(cls)
        model.spec = spec
        model._built = {}
        return model

    def __getstate__(self) -> dict[str, object]:
        # A pickle leaves out the objective, which is large and is built again on demand.
        return vars(self) | {"_built": {}}

    def __repr__(self) -> str:
        lines = [*self.spec.describe(), "Default priors, on the standardised scale:"]
        lines += [f"  {part}: {prior}" for part, prior in self.priors().items()]
        return printable("\n".join(lines))

    def _objective(self, coordinates: Coordinates) -> Objective:
        """Return the log-likelihood as a function of θ in these coordinates."""
        depends_on_coding = any(design.has_codings for design in self.spec.designs.values())
        if coordinates == "canonical" and not depends_on_coding:
            coordinates = "standardised"  # they are the same, so one objective serves both
        if coordinates not in self._built:
            self._built = {coordinates: likelihood.build(self.spec, coordinates)}
        return self._built[coordinates]

    def fit(
        self,
        penalty: str | Penalty | None = "scad",
        *,
        tau: ArrayLike | None = None,
        tau_precision: ArrayLike | None = None,
        select: str | None = None,
        adaptive: bool = True,
        standardize: bool = True,
        ridge: float | str = "auto",
        keep: str | Iterable[str] = (),
        solver: str = "newton",
        folds: int = 5,
        validation: Data | None = None,
        seed: Seed = 0,
        n_jobs: int = 1,
    ) -> Fit:
        """Estimate the coefficients and select terms, by penalised maximum likelihood.

        It maximises ``loglik - n Σ p(|θ_j|; τ_j)``, where p is the penalty and τ its strength.
        By default it also has a ridge and a REML term, as the manual's page on the default fit
        states in one formula.

        Smoothness and the variances of random effects come from Laplace REML. Under a penalty, each
        smooth ends as absent, straight or curved.

        Parameters
        ----------
        penalty : str, Penalty or None, default "scad"
            ``lasso``, ``scad``, ``mcp``, ``hard``, or None for maximum likelihood.
        tau : float or list of float, optional
            A value, or a grid to tune over. By default a grid is made for the data. For a mixture
            a list gives one value per component.
        tau_precision : float or list of float, optional
            The same for the penalty ``n Σ_{j<k} p(|ω_jk|)`` with several responses.
        select : {"bic", "aic", "ebic", "gic", "cv", "cp"}, optional
            The tuning criterion: BIC by default, or EBIC when coefficients outnumber rows, or
            with the ridge half of them.
        adaptive : bool, default True
            Whether τ_j = tau / |initial θ_j|, and not τ_j = tau.
        standardize : bool, default True
            Whether θ_j is measured per standard deviation of its column and, in the location, in
            error standard deviations. Results are in the user's units either way.
        ridge : "auto" or float, default "auto"
            A normal prior on each part's slopes, with its variance estimated from the data. It
            acts in a penalised, adaptive, standardised Newton fit of one response. A number
            fixes the prior's precision. With 0 the objective is the one above, for the columns
            as they were coded.
        keep : str or list of str
            Terms not to penalise: ``"x"`` in every part, or ``"scale.x"`` in one.
        solver : {"newton", "lqa", "approximate"}, default "newton"
            ``"lqa"`` is the papers' algorithm. ``"approximate"`` is one-pass MRCE.
        folds : int, default 5
            For ``select="cv"``.
        validation : frame, optional
            Rows to tune on, in place of folds.
        seed : int or Generator, default 0
            For random starts and folds.
        n_jobs : int, default 1
            Workers for folds and a mixture's starts. The result does not depend on it.

        Returns
        -------
        Fit
        """
        options = Options(
            penalty=as_penalty(penalty),
            tau=as_tau("tau", tau),
            tau_precision=as_tau("tau_precision", tau_precision),
            select=select,
            adaptive=bool(adaptive),
            standardize=bool(standardize),
            ridge=ridge,
            keep=specify.kept_terms(self.spec, keep),
            solver=solver,
            seed=_as_int(seed),
            n_jobs=n_jobs,
            folds=folds,
            validation=self._validation_rows(validation),
        )
        if self._streamed:
            estimate = self._streamed.fit(options)
            _warn_dropped(estimate.objective)
            return Fit.of(estimate, options).on(self._streamed)
        objective = self._objective(options.coordinates)
        _warn_dropped(objective)
        estimate = optimize.estimate(objective, options)
        return Fit.of(estimate, options)

    def _validation_rows(self, validation: Data | None) -> Table | None:
        """Return the complete rows of any validation data."""
        if validation is None:
            return None
        table, _ = self.spec.rows(validation, with_response=True)
        return table

    def _prior(
        self, prior: PriorLike, keep: str | Iterable[str] = (), default: str = "horseshoe"
    ) -> ModelPrior:
        """Return the prior of every part. Those that a dict leaves out get the `default`."""
        return resolve(prior, self.spec, specify.kept_terms(self.spec, keep), default)

    def priors(
        self, prior: PriorLike = "horseshoe", *, keep: str | Iterable[str] = ()
    ) -> dict[str, str]:
        """Say what prior each part would have, on the standardised scale.

        Parameters
        ----------
        prior, keep
            As for `sample`. The parts that a dict leaves out get the horseshoe.

        Returns
        -------
        dict
            A description of the prior, by the name of its part.
        """
        return self._prior(prior, keep).describe(self.spec)

    def _objective_to_sample(self, prior: ModelPrior) -> Objective:
        """Return the log-likelihood in the coordinates that the prior is stated in."""
        if self._streamed:
            raise ValueError(
                "sample, sample_prior and to_pymc need all the rows at once, but they are on Dask. "
                "Use approximate, or a sample of the rows in memory."
            )
        objective = self._objective(prior.coordinates)
        if prior.model not in (None, objective.identity):
            raise ValueError("This prior comes from a fit of a different model, or of other data.")
        if not objective.size:
            raise ValueError("The model has no parameter to sample.")
        _warn_dropped(objective)
        objective.family.retrace()
        # A constant that is not sampled, such as a kernel's bandwidth, comes from a SCAD fit.
        options = Options(SCAD(), keep=prior.keep)
        return recipe(self.spec).with_constants(objective, options)

    def _graph(self, prior: ModelPrior, indicators: bool = False) -> "Graph":
        """Return the PyMC model of the prior and the likelihood."""
        from bayesjoint.bayes import graph  # PyMC is slow to import, and `fit` does not need it

        return graph.build(self._objective_to_sample(prior), prior, indicators)

    def to_pymc(
        self,
        prior: PriorLike = "horseshoe",
        *,
        keep: str | Iterable[str] = (),
        indicators: bool = False,
    ) -> "pymc.Model":
        """Return the `pymc.Model` whose posterior `sample` draws from.

        Its free variables are on the standardised scale. The parameters in the user's units are
        deterministics, named and labelled as in ``Fit.params``.

        Parameters
        ----------
        prior, keep
            As for `sample`.
        indicators : bool, default False
            Whether a mixture has a categorical variable ``indicator`` for each row, and not the
            sum over them.

        Returns
        -------
        pymc.Model
        """
        from bayesjoint.bayes import graph

        if indicators:
            self.spec.require("indicators")
        return graph.label(self._graph(self._prior(prior, keep), indicators))

    def sample(
        self,
        prior: PriorLike = "horseshoe",
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: Seed = None,
        keep: str | Iterable[str] = (),
        target_accept: float | None = None,
        thin: int | None = None,
        log_likelihood: bool = True,
        posterior_predictive: bool = False,
        indicators: bool = False,
        **nutpie: Any,
    ) -> Posterior:
        """Draw from the posterior by NUTS.

        For ``family="kernel"`` this is a pseudo-posterior: the kernel likelihood is not a
        probability model for the data.

        Parameters
        ----------
        prior : str, Prior or dict, default "horseshoe"
            ``horseshoe``, ``laplace``, ``normal``, an object such as ``fit.prior``, or a dict
            from parts to these.
        draws, chains : int
            The draws kept in each chain, and the number of chains.
        tune : int, optional
            The warm-up steps in each chain: 300 where the quadratic of `approximate` gives NUTS
            its coordinates, and otherwise 1,000.
        seed : int or Generator, optional
        keep : str or list of str
            Terms not to shrink: ``"x"`` in every part, or ``"scale.x"`` in one.
        target_accept : float, optional
            Higher values take smaller steps, with fewer divergences. The default suits the prior.
        thin : int, optional
            Keep one transition in this many. By default, chains of 2,000 draws or more in all
            that fail the diagnostics are run once more, longer and thinned.
        log_likelihood, posterior_predictive, indicators : bool
            Whether to add these to ``idata``. Each is as large as draws times rows. A kernel
            likelihood has no ``log_likelihood``, since its rows are dependent.
        **nutpie
            Passed to `nutpie.sample`, as ``cores`` or ``progress_bar`` may be.

        Returns
        -------
        Posterior
        """
        from bayesjoint import sampling

        check_count("draws", draws, 4)
        if tune is not None:
            check_count("tune", tune)
        check_count("chains", chains)
        limits.check_draws(draws * chains, self.spec.width)
        if thin is not None:
            check_count("thin", thin)
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        if indicators:
            self.spec.require("indicators")

        model_prior = self._prior(prior, keep)
        rng = np.random.default_rng(seed)
        # The sampler chooses those of these that are None, to suit the model.
        optional = {"tune": tune, "thin": thin, "target_accept": target_accept}
        settings = {name: value for name, value in optional.items() if value is not None}
        settings |= {"draws": draws, "chains": chains} | nutpie

        objective = self._objective_to_sample(model_prior)
        sampled = sampling.by_nuts(objective, model_prior, rng, settings)
        posterior = Posterior.of(sampled, model_prior.describe(self.spec), model_prior.arguments)
        _add_groups(posterior, log_likelihood, posterior_predictive, indicators, rng)
        _warn_of_notes(posterior)
        return posterior

    def approximate(
        self,
        prior: PriorLike = "spike_slab",
        *,
        draws: int = 4000,
        seed: Seed = None,
        keep: str | Iterable[str] = (),
        log_likelihood: bool | None = None,
        posterior_predictive: bool = False,
        indicators: bool = False,
    ) -> Posterior:
        """Draw from the posterior through a quadratic stand-in for the log-likelihood.

        Gibbs sampling under prior(θ) · exp(b'θ - θ'Hθ/2) never touches the rows. Its draws are
        weighted by the true likelihood over the quadratic, and judged by Pareto's k. Where that
        falls short, tempering and Metropolis moves correct them. A result that still fails warns.

        Parameters
        ----------
        prior : str, Prior or dict, default "spike_slab"
            ``spike_slab``, ``horseshoe``, ``laplace``, ``normal``, an object of these classes, or
            a dict from parts to these. The parts that it leaves out get the spike and slab.
        draws : int, default 4000
            The draws kept in all, rounded up to fill four chains. At least 4,000 are made.
        seed, keep, posterior_predictive, indicators
            As for `sample`.
        log_likelihood : bool, optional
            Whether to add it to ``idata``. By default, unless draws times rows exceeds 10⁸.

        Returns
        -------
        Posterior
        """
        from bayesjoint import sampling

        self.spec.require("surrogate")
        check_count("draws", draws, 16)
        limits.check_draws(draws, self.spec.width)
        if indicators:
            self.spec.require("indicators")

        model_prior = self._prior(prior, keep, default="spike_slab")
        rng = np.random.default_rng(seed)
        if self._streamed:
            if log_likelihood or posterior_predictive or indicators:
                self.spec.require_rows()
            sampled, notes = self._streamed.approximate(model_prior, draws, rng)
            _warn_dropped(sampled.objective)
        else:
            objective = self._objective_to_sample(model_prior)
            sampled, notes = sampling.by_approximation(objective, model_prior, draws, rng)

        posterior = Posterior.of(sampled, model_prior.describe(self.spec), model_prior.arguments)
        posterior = posterior.on(self._streamed)
        posterior.notes += notes
        if log_likelihood is None:
            log_likelihood = draws * posterior.n <= _MOST_POINTWISE_VALUES and not self._streamed
        _add_groups(posterior, log_likelihood, posterior_predictive, indicators, rng)
        _warn_of_notes(posterior)
        return posterior

    def sample_prior(
        self,
        prior: PriorLike = "horseshoe",
        *,
        draws: int = 500,
        seed: Seed = None,
        keep: str | Iterable[str] = (),
    ) -> xr.DataTree:
        """Draw parameters from the prior, and responses given them.

        The priors are on the standardised scale, so they use the response's median and spread.

        Parameters
        ----------
        prior, seed, keep
            As for `sample`.
        draws : int, default 500

        Returns
        -------
        xarray.DataTree
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``.
        """
        from bayesjoint.bayes import graph

        check_count("draws", draws)
        limits.check_draws(draws, self.spec.width)
        model_graph = self._graph(self._prior(prior, keep))
        rng = np.random.default_rng(seed)
        one_chain = graph.draw_prior(model_graph, draws, rng)[None]

        # A Posterior labels any draws and simulates from them, so only its groups need new names.
        result = Posterior.of(Draws(model_graph.objective, one_chain), {}, {})
        result.add_posterior_predictive(rng)
        groups = {
            "prior": result.idata["posterior"].to_dataset(),
            "prior_predictive": result.idata["posterior_predictive"].to_dataset(),
            "observed_data": result.idata["observed_data"].to_dataset(),
        }
        return xr.DataTree.from_dict(groups)


def _add_groups(
    posterior: Posterior,
    log_likelihood: bool,
    posterior_predictive: bool,
    indicators: bool,
    rng: np.random.Generator,
) -> None:
    """Add to ``idata`` the groups that were asked for."""
    if log_likelihood and posterior.spec.kind.has("psis"):
        posterior.add_log_likelihood()
    if posterior_predictive:
        posterior.add_posterior_predictive(rng)
    if indicators:
        posterior.add_indicators(rng)


def _warn_of_notes(posterior: Posterior) -> None:
    for note in posterior.notes:
        warn(note, SamplingWarning)


def _as_int(seed: Seed) -> int:
    """Return a seed as a whole number, which a fit can store and use again."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)


def _warn_dropped(objective: Objective) -> None:
    """Warn of the aliased columns, which have no coefficient in θ."""
    if objective.dropped:
        warn(
            "Constant, or a duplicate of earlier columns, and so held at zero: "
            f"{'; '.join(objective.dropped)}.",
            DataWarning,
        )
