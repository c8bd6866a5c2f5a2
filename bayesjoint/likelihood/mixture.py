"""A finite mixture of plain row models, with covariates in the mixing weights."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor, namespace, symmetric
from bayesjoint.compile.jit import jit
from bayesjoint.families.parameters import GATE
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.likelihood.regression import SCALE_FLOOR
from bayesjoint.likelihood.row_models import Plain, RowModel


def softmax(logits: Tensor, axis: int) -> Tensor:
    """Return the shares that these log-odds give, for an array or a graph."""
    odds = namespace(logits).exp(logits - logits.max(axis=axis, keepdims=True))
    return odds / odds.sum(axis=axis, keepdims=True)


class MixtureLayout(Layout):
    """θ holds each component's coefficients in turn, then those of the gates δ_2 to δ_m."""

    def __init__(self, component: Layout, gate: Block, m: int) -> None:
        super().__init__(component.blocks * m + [gate] * (m - 1))
        self.component, self.m = component, m
        self.gates = slice(m * component.size, self.size)
        for block, at in zip(component.blocks, component.slices, strict=True):
            if block.scaling.intercept and block.floor > -np.inf:
                component.lower[at.start] = block.floor
        self.lower[: self.gates.start] = np.tile(component.lower, m)

    def of_component(self, j: int) -> slice:
        """Return where component j lies in θ."""
        return slice(j * self.component.size, (j + 1) * self.component.size)

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return (..., components, size) coefficients and gates, the first gate being zero."""
        xp, leading = namespace(theta), tuple(theta.shape[:-1]) if theta.ndim > 1 else ()
        gates = theta[..., self.gates].reshape((*leading, self.m - 1, self.block("gate").size))
        own = theta[..., : self.gates.start].reshape((*leading, self.m, self.component.size))
        return own, xp.concatenate([xp.zeros_like(gates[..., :1, :]), gates], axis=-2)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return each component's coefficients and gate."""
        own, gates = self.split(theta)
        return self.component.unpack(own) | {"gate": self.block("gate").to_user(gates)}

    def by_component(self, theta: Array) -> Array:
        """Return all that tells the components apart, free of the choice of reference."""
        own, gates = self.split(theta)
        return np.concatenate([own, gates - gates.mean(axis=1, keepdims=True)], axis=-1)

    def permuted(self, theta: Array, order: Array) -> Array:
        """Put the components of each (draws, size) θ in its (draws, components) order."""
        own, gates = (np.take_along_axis(part, order[..., None], 1) for part in self.split(theta))
        gates = gates[:, 1:] - gates[:, :1]
        return np.hstack([own.reshape(len(theta), -1), gates.reshape(len(theta), -1)])


class Mixture(RowModel[MixtureLayout]):
    """y ~ Σ_j π_j(x) f(y; θ_j), with π = softmax(0, v'δ_2, ..., v'δ_m).

    With `complete`, the curvature is that of EM's expected complete-data likelihood. The gradient
    is the same, so a Newton step then is one E-step and one M-step.
    """

    def __init__(self, component: Plain, m: int, complete: bool = False) -> None:
        self.component, self.m, self.complete = component, m, complete
        self.parts, self.constants = [*component.parts, GATE], component.constants
        each, self.ends = len(component.parts), component.ends
        count = m * each + m - 1
        self.curvature = 1 + count + symmetric(count)
        # The rows of the arguments that each component takes, and those of the gates.
        constants = 1 + count + np.arange(len(self.constants) + self.ends)
        self._own = np.array([[0, *(1 + j * each + np.arange(each)), *constants] for j in range(m)])
        self._gates = slice(1 + m * each, 1 + count)

    def layout(self, blocks: dict[str, Block]) -> MixtureLayout:
        """Repeat the component's blocks, and then the gate's."""
        if "scale" not in blocks or self.component.family.support.discrete:  # none can collapse
            return MixtureLayout(self.component.layout(blocks), blocks["gate"], self.m)
        # Without an intercept θ = 0 means σ = 1, which must not be under the floor.
        unit = 1.0 if blocks["scale"].scaling.intercept else min(blocks["location"].stretch, 1.0)
        scale = replace(blocks["scale"], floor=2 * math.log(SCALE_FLOOR * unit))
        # A component that fits tied rows exactly has no scores to measure its optimality by.
        part = replace(blocks["location"].parameter, least_score_sd=SCALE_FLOOR)
        location = replace(blocks["location"], parameter=part)
        component = self.component.layout(blocks | {"location": location, "scale": scale})
        return MixtureLayout(component, blocks["gate"], self.m)

    def _graph_terms(
        self, data: dict[str, Tensor], predictors: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the (components, rows or 1) log-weights and (components, rows) log-densities."""
        each = len(self.component.parts)
        densities = [
            self.component.graph(data, predictors[j * each :][:each]) for j in range(self.m)
        ]
        gates = [pt.atleast_1d(gate) for gate in predictors[self.m * each :]]
        logits = pt.stack([pt.zeros_like(gates[0]), *gates])
        return logits - pt.logsumexp(logits, axis=0), pt.stack(densities)

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the log-density with the indicators summed out."""
        return pt.logsumexp(pt.add(*self._graph_terms(data, predictors)), axis=0)

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """With `latent`, add ``indicator``, and each row's density under its own component."""
        import pymc as pm

        if not latent:
            return super().observe(data, predictors, w, latent)
        if w is not None:
            raise ValueError("indicators=True has no meaning with case weights.")
        (log_weights, densities), n = (
            self._graph_terms(data, predictors),
            len(data["y"].get_value()),
        )
        chosen = pm.Categorical("indicator", p=pt.exp(log_weights).T, shape=n)
        pm.Potential("y", densities[chosen, pt.arange(n)])

    def graph_data(self, ends: Array) -> dict[str, Array]:
        """Ask the component."""
        return self.component.graph_data(ends)

    def information(self, arguments: Array) -> Array:
        """Share each row out among the components."""
        pairs = zip(self.responsibilities(arguments), arguments[self._own], strict=True)
        logits = np.vstack([0 * arguments[0], arguments[self._gates]])
        prior = scipy.special.softmax(logits, axis=0)[1:]
        own = [share * self.component.information(rows) for share, rows in pairs]
        return np.vstack([*own, prior * (1 - prior)])

    def location_precision(self, arguments: Array) -> Array:
        """Return each component's `Plain.location_precision`."""
        return np.array([self.component.location_precision(own) for own in arguments[self._own]])

    def _components(self, arguments: Array) -> Array:
        return np.array([self.component.derivatives(own) for own in arguments[self._own]])

    def derivatives(self, arguments: Array) -> Array:
        """Combine the components' derivatives by the chain rule through log Σ exp."""
        parts, logits = self._components(arguments), arguments[self._gates]
        return _combine(parts, logits, self.component.curvature, self.complete)

    def values(self, arguments: Array, scores: bool) -> Array:
        """Weight the components' scores by their responsibilities."""
        parts = np.array([self.component.values(own, scores) for own in arguments[self._own]])
        prior = np.vstack([np.zeros(arguments.shape[1]), arguments[self._gates]])
        prior = np.exp(prior - prior.max(axis=0))
        prior /= prior.sum(axis=0)
        top = parts[:, 0].max(axis=0)
        share = prior * np.exp(parts[:, 0] - top)
        mass = share.sum(axis=0)
        if not scores:
            return (top + np.log(mass))[None]
        share /= mass
        own = np.where(share[:, None] > 0, share[:, None] * parts[:, 1:], 0.0)
        return np.vstack([top + np.log(mass), *own, (share - prior)[1:]])

    def responsibilities(self, arguments: Array) -> Array:
        """Return the (components, rows) probabilities of membership: the E-step."""
        terms = self._components(arguments)[:, 0]
        terms[1:] += arguments[self._gates]
        return scipy.special.softmax(terms, axis=0)

    def averages(
        self, layout: MixtureLayout, theta: Tensor, design: Callable[[str], Array], share: Array
    ) -> dict[str, Tensor]:
        """Return the mixing weights."""
        gates, x = layout.split(theta)[1], design("gate")
        if len(x) == 1:
            return {"weights": softmax(gates[..., 0], -1)}
        if theta.ndim == 1:
            return {"weights": softmax(gates @ x, 0) @ share}
        return {"weights": np.array([softmax(draw @ x, 0) @ share for draw in gates])}


@jit
def _combine(parts: Array, logits: Array, curvature: Array, complete: bool) -> Array:
    """Return the mixture's value, scores and curvatures (Louis, 1982) from its components'."""
    m, n, each = len(parts), parts.shape[2], len(curvature)
    count = m * each + m - 1
    out = np.empty((1 + count + count * (count + 1) // 2, n))
    prior, share, score = np.empty((m, n)), np.empty((m, n)), np.ones((count, n))
    for i in range(n):
        top = high = -np.inf
        for j in range(m):
            prior[j, i] = logits[j - 1, i] if j else 0.0
            share[j, i] = prior[j, i] + parts[j, 0, i]
            top, high = max(top, prior[j, i]), max(high, share[j, i])
        total = mass = 0.0
        for j in range(m):
            prior[j, i], share[j, i] = math.exp(prior[j, i] - top), math.exp(share[j, i] - high)
            total, mass = total + prior[j, i], mass + share[j, i]
        out[0, i] = high - top + math.log(mass / total)
        for j in range(m):
            prior[j, i] /= total
            share[j, i] /= mass
            for k in range(each):
                score[j * each + k, i] = parts[j, 1 + k, i] if share[j, i] > 0 else 0.0
    at, gates = 1 + count, m * each
    for a in range(count):
        j = a // each if a < gates else a - gates + 1
        for i in range(n):
            out[1 + a, i] = share[j, i] * score[a, i] - (prior[j, i] if a >= gates else 0.0)
        for b in range(a, count):
            k = b // each if b < gates else b - gates + 1
            own = parts[j, curvature[a % each, b % each]]
            for i in range(n):
                value = 0.0
                if a >= gates:
                    value = -prior[j, i] * ((j == k) - prior[k, i])
                elif b < gates and j == k and share[j, i] > 0:
                    value = share[j, i] * own[i]
                if not complete:
                    value += share[j, i] * ((j == k) - share[k, i]) * score[a, i] * score[b, i]
                out[at, i] = value
            at += 1
    return out
