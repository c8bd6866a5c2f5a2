"""A finite mixture of plain row models, with covariates in the mixing weights.

In a row, component j has the mixing weight π_j and the density f_j. Its *responsibility* for the
row is r_j = π_j f_j / Σ_k π_k f_k. A *gate* is the log-odds of one component against the first.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.compile.jit import jit
from bayesjoint.families.parameters import GATE
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.likelihood.regression import SCALE_FLOOR
from bayesjoint.likelihood.row_models import Order, Plain, RowModel
from bayesjoint.likelihood.row_values import RowData, RowDerivatives, RowInputs, curvature_places


def softmax(logits: Tensor, axis: int) -> Tensor:
    """Return the shares that these log-odds give, for an array or a graph."""
    odds = namespace(logits).exp(logits - logits.max(axis=axis, keepdims=True))
    return odds / odds.sum(axis=axis, keepdims=True)


class MixtureLayout(Layout):
    """θ holds each of the m components' coefficients in turn, then the gates' δ_2 to δ_m.

    Attributes
    ----------
    component : Layout
        That of one component.
    gates : slice
        Where all the gates lie.
    """

    def __init__(self, component: Layout, gate: Block, m: int) -> None:
        super().__init__(component.blocks * m + [gate] * (m - 1))
        self.component = component
        self.m = m
        self.gates = slice(m * component.size, self.size)
        # An intercept is its predictor's mean, and so is bound by the floor under every row.
        for block, at in zip(component.blocks, component.slices, strict=True):
            if block.scaling.intercept and block.floor > -np.inf:
                component.lower[at.start] = block.floor
        self.lower[: self.gates.start] = np.tile(component.lower, m)

    def of_component(self, j: int) -> slice:
        """Return where component j lies in θ."""
        return slice(j * self.component.size, (j + 1) * self.component.size)

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return (..., components, size) coefficients and gates, the first gate being zero."""
        xp = namespace(theta)
        leading = tuple(theta.shape[:-1]) if theta.ndim > 1 else ()
        own = theta[..., : self.gates.start].reshape((*leading, self.m, self.component.size))
        gates = theta[..., self.gates].reshape((*leading, self.m - 1, self.block("gate").size))
        reference = xp.zeros_like(gates[..., :1, :])
        return own, xp.concatenate([reference, gates], axis=-2)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return each component's coefficients and gate."""
        own, gates = self.split(theta)
        return self.component.unpack(own) | {"gate": self.block("gate").to_user(gates)}

    def by_component(self, theta: Array) -> Array:
        """Return each component's coefficients, followed by its gate less the mean of the gates.

        Those do not depend on which component is the reference.
        """
        own, gates = self.split(theta)
        return np.concatenate([own, gates - gates.mean(axis=1, keepdims=True)], axis=-1)

    def permuted(self, theta: Array, order: Array) -> Array:
        """Put the components of each (draws, size) θ in its (draws, components) order."""
        own, gates = self.split(theta)
        own = np.take_along_axis(own, order[..., None], axis=1)
        gates = np.take_along_axis(gates, order[..., None], axis=1)
        against_first = gates[:, 1:] - gates[:, :1]
        return np.hstack([own.reshape(len(theta), -1), against_first.reshape(len(theta), -1)])


class Mixture(RowModel[MixtureLayout]):
    """y ~ Σ_j π_j(x) f(y; θ_j) over m components, with π = softmax(0, v'δ_2, ..., v'δ_m).

    With `complete`, the curvature is that of EM's expected complete-data likelihood. The gradient
    is the same, so a Newton step then is one E-step and one M-step.
    """

    def __init__(self, component: Plain, m: int, complete: bool = False) -> None:
        self.component = component
        self.m = m
        self.complete = complete
        self.parts = [*component.parts, GATE]
        self.constants = component.constants
        # Where each component's predictors lie among all of them, and where the gates do.
        each = len(component.parts)
        self._of_components = [slice(j * each, (j + 1) * each) for j in range(m)]
        self._of_gates = slice(m * each, None)

    def layout(self, blocks: dict[str, Block]) -> MixtureLayout:
        """Repeat the component's blocks, and then the gate's."""
        can_collapse = "scale" in blocks and self.component.family.support.scale_is_variance
        if can_collapse:
            blocks = _with_floors(blocks)
        return MixtureLayout(self.component.layout(blocks), blocks["gate"], self.m)

    def _graph_terms(
        self, data: dict[str, Tensor], predictors: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return log π as (components, rows or 1), and log f as (components, rows)."""
        log_densities = [self.component.graph(data, predictors[own]) for own in self._of_components]
        gates = [pt.atleast_1d(gate) for gate in predictors[self._of_gates]]
        logits = pt.stack([pt.zeros_like(gates[0]), *gates])
        return logits - pt.logsumexp(logits, axis=0), pt.stack(log_densities)

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the log-density with the indicators summed out."""
        log_weights, log_densities = self._graph_terms(data, predictors)
        return pt.logsumexp(log_weights + log_densities, axis=0)

    def graph_data(self, row_data: RowData) -> dict[str, Array]:
        """Return the arrays that the component's graph reads."""
        return self.component.graph_data(row_data)

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """With `latent`, add ``indicator``, and each row's density under its own component."""
        import pymc as pm

        if not latent:
            return super().observe(data, predictors, w, latent)
        if w is not None:
            raise ValueError("indicators=True has no meaning with case weights.")
        log_weights, log_densities = self._graph_terms(data, predictors)
        rows = len(data["y"].get_value())
        chosen = pm.Categorical("indicator", p=pt.exp(log_weights).T, shape=rows)
        pm.Potential("y", log_densities[chosen, pt.arange(rows)])

    def _by_component(self, inputs: RowInputs) -> list[RowInputs]:
        return [inputs.with_only(own) for own in self._of_components]

    def _mixing_weights(self, inputs: RowInputs) -> Array:
        """Return π, as (components, rows)."""
        logits = np.zeros((self.m, len(inputs.y)))
        logits[1:] = inputs.predictors[self._of_gates]
        odds = np.exp(logits - logits.max(axis=0))
        return odds / odds.sum(axis=0)

    def derivatives(self, inputs: RowInputs, order: Order = 2) -> RowDerivatives:
        """Combine the components' derivatives by the chain rule through log Σ exp."""
        components = [self.component.derivatives(own, order) for own in self._by_component(inputs)]
        if order < 2:
            return self._without_curvatures(inputs, components, order)
        predictors = inputs.predictors
        packed = _combine(
            np.array([own.packed for own in components]),
            predictors[self._of_gates],
            curvature_places(len(self.component.parts)),
            self.complete,
        )
        return RowDerivatives(packed, len(predictors))

    def _without_curvatures(
        self, inputs: RowInputs, components: list[RowDerivatives], order: Order
    ) -> RowDerivatives:
        """Return log Σ π f, and any scores: r_j s_j for a component, and r_j - π_j for a gate."""
        weights = self._mixing_weights(inputs)
        log_densities = np.array([own.value for own in components])
        largest = log_densities.max(axis=0)
        joint = weights * np.exp(log_densities - largest)
        total = joint.sum(axis=0)
        value = largest + np.log(total)
        if order == 0:
            return RowDerivatives(value[None], 0)

        responsibilities = joint / total
        derivatives = RowDerivatives.of_first_order(value, len(inputs.predictors))
        for own, share, at in zip(components, responsibilities, self._of_components, strict=True):
            # A component that gives a row no density may have no score there either.
            np.multiply(share, own.scores, out=derivatives.scores[at], where=share > 0)
        derivatives.scores[self._of_gates] = (responsibilities - weights)[1:]
        return derivatives

    def responsibilities(self, inputs: RowInputs) -> Array:
        """Return the (components, rows) probabilities of membership: the E-step."""
        # The loop with derivatives is the one that a fit has already compiled.
        components = [self.component.derivatives(own) for own in self._by_component(inputs)]
        log_odds = np.array([own.value for own in components])
        log_odds[1:] += inputs.predictors[self._of_gates]
        return scipy.special.softmax(log_odds, axis=0)

    def information(self, inputs: RowInputs) -> Array:
        """Return r_j times a component's own information, and π_j(1 - π_j) for a gate."""
        pairs = zip(self.responsibilities(inputs), self._by_component(inputs), strict=True)
        of_components = [share * self.component.information(own) for share, own in pairs]
        weights = self._mixing_weights(inputs)[1:]
        return np.vstack([*of_components, weights * (1 - weights)])

    def location_precision(self, inputs: RowInputs) -> Array:
        """Return each component's `Plain.location_precision`."""
        components = self._by_component(inputs)
        return np.concatenate([self.component.location_precision(own) for own in components])

    def averages(
        self, layout: MixtureLayout, theta: Tensor, design: Callable[[str], Array], share: Array
    ) -> dict[str, Tensor]:
        """Return the mixing weights, averaged over the rows."""
        _, gates = layout.split(theta)
        x = design("gate")
        if len(x) == 1:  # only an intercept
            return {"weights": softmax(gates[..., 0], -1)}
        if theta.ndim == 1:
            return {"weights": softmax(gates @ x, 0) @ share}
        return {"weights": np.array([softmax(draw @ x, 0) @ share for draw in gates])}


def _with_floors(blocks: dict[str, Block]) -> dict[str, Block]:
    """Put a floor under σ, without which a component on one row has an infinite likelihood."""
    location = blocks["location"]
    scale = blocks["scale"]
    # Without an intercept θ = 0 means σ = 1, which must not be under the floor.
    unit = 1.0 if scale.scaling.intercept else min(location.stretch, 1.0)
    scale = replace(scale, floor=2 * math.log(SCALE_FLOOR * unit))
    # A component that fits tied rows exactly has no scores to measure its optimality by.
    location = replace(location, parameter=replace(location.parameter, least_score_sd=SCALE_FLOOR))
    return blocks | {"location": location, "scale": scale}


@jit
def _e_step(components: Array, gates: Array, value: Array) -> tuple[Array, Array]:
    """Return π and r, as (components, rows), and write each row's log Σ π f into `value`."""
    m = len(components)
    rows = len(value)
    weights = np.empty((m, rows))
    responsibilities = np.empty((m, rows))
    for i in range(rows):
        # Both begin as logs, whose largest is taken out so that no exponential overflows.
        largest_logit = -np.inf
        largest_joint = -np.inf
        for j in range(m):
            weights[j, i] = gates[j - 1, i] if j else 0.0
            responsibilities[j, i] = weights[j, i] + components[j, 0, i]
            largest_logit = max(largest_logit, weights[j, i])
            largest_joint = max(largest_joint, responsibilities[j, i])
        total_odds = 0.0
        total_joint = 0.0
        for j in range(m):
            weights[j, i] = math.exp(weights[j, i] - largest_logit)
            responsibilities[j, i] = math.exp(responsibilities[j, i] - largest_joint)
            total_odds += weights[j, i]
            total_joint += responsibilities[j, i]
        value[i] = largest_joint - largest_logit + math.log(total_joint / total_odds)
        for j in range(m):
            weights[j, i] /= total_odds
            responsibilities[j, i] /= total_joint
    return weights, responsibilities


@jit
def _combine(components: Array, gates: Array, places: Array, complete: bool) -> Array:
    """Return the mixture's `RowDerivatives.packed` from its components' (Louis, 1982).

    Let predictor a belong to component j, and b to k. Let s_a be the component's own score, or 1
    for a gate. The curvature is that of the complete data, which is r_j times the component's own
    or -π_j([j = k] - π_k) between gates, plus the variance r_j([j = k] - r_k) s_a s_b of its score.
    `places` are the `curvature_places` of one component.
    """
    m, _, rows = components.shape
    each = len(places)
    first_gate = m * each
    predictors = first_gate + m - 1
    out = np.empty((1 + predictors + predictors * (predictors + 1) // 2, rows))
    weights, shares = _e_step(components, gates, out[0])

    scores = np.ones((predictors, rows))
    for a in range(first_gate):
        j = a // each
        own_score = components[j, 1 + a % each]
        for i in range(rows):
            scores[a, i] = own_score[i] if shares[j, i] > 0 else 0.0

    place = 1 + predictors
    for a in range(predictors):
        is_gate = a >= first_gate
        j = a - first_gate + 1 if is_gate else a // each
        for i in range(rows):
            out[1 + a, i] = shares[j, i] * scores[a, i] - (weights[j, i] if is_gate else 0.0)
        for b in range(a, predictors):
            k = b - first_gate + 1 if b >= first_gate else b // each
            own_curvature = components[j, places[a % each, b % each]]
            for i in range(rows):
                curvature = 0.0
                if is_gate:
                    curvature = -weights[j, i] * ((j == k) - weights[k, i])
                elif b < first_gate and j == k and shares[j, i] > 0:
                    curvature = shares[j, i] * own_curvature[i]
                if not complete:
                    covariance = shares[j, i] * ((j == k) - shares[k, i])
                    curvature += covariance * scores[a, i] * scores[b, i]
                out[place, i] = curvature
            place += 1
    return out
