"""A finite mixture of joint models, with covariates in the mixing weights."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
import scipy

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile.jit import jit
from bayesjoint.data.table import Table
from bayesjoint.objectives.base import Params
from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.objectives.regression import Regression
from bayesjoint.spec import Spec

#: The least geometric mean of a component's σ, as a share of the response's spread.
SCALE_FLOOR = 1e-3


class Mixture(Regression):
    """y ~ Σ_j π_j(x) f(y; θ_j), with π = softmax(0, v'δ_2, ..., v'δ_m).

    θ holds each component's coefficients in turn, then δ_2 to δ_m.

    Attributes
    ----------
    component : Joint
        The model that every component follows.
    """

    _complete = False

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        super().__init__(spec, table, w, standardize)
        one = self.component = Joint(spec, table, w, standardize)
        m = self.m = spec.components
        if spec.designs["scale"].intercept:
            one.lower[one.slices[1].start] = 2 * math.log(SCALE_FLOOR)
        self.dropped = list(one.dropped)
        gate, x = self._standardise("gate")
        self.x = np.vstack([one.x, x])
        one.x = self.x[: one.size]
        self.blocks = one.blocks * m + [gate] * (m - 1)
        self.offsets = one.offsets * m + [np.zeros(1)] * (m - 1)
        self.source = np.concatenate([one.source] * m + [one.size + np.arange(gate.size)] * (m - 1))
        unbounded = np.full(gate.size * (m - 1), np.inf)
        self.lower = np.concatenate([one.lower] * m + [-unbounded])
        self.upper = np.concatenate([one.upper] * m + [unbounded])
        count = len(self.blocks)
        self.curvature = 1 + count + symmetric(count)

    def thinned(self, rows: Array) -> Self:
        """Return the likelihood of a few rows, in the same θ."""
        other = super().thinned(rows)
        other.component = self.component.thinned(rows)
        return other

    def with_em_curvature(self) -> Self:
        """Return the likelihood with the curvature of EM's expected complete-data likelihood.

        The gradient is the same, so a Newton step then is one E-step and one M-step.
        """
        other = copy.copy(self)
        other._complete = True
        return other

    def of_component(self, j: int) -> slice:
        """Return where component j lies in θ."""
        return slice(j * self.component.size, (j + 1) * self.component.size)

    @cached_property
    def _own_rows(self) -> Array:
        """For each component, the rows of the arguments that its kernel takes."""
        count = len(self.component.blocks)
        return np.array([[0, *(1 + j * count + np.arange(count)), -1] for j in range(self.m)])

    def _components(self, arguments: Array) -> Array:
        """Run the family's kernel for each component."""
        return np.array([self.component.rows(own) for own in arguments[self._own_rows]])

    def rows(self, arguments: Array) -> Array:
        """Combine the components' rows by the chain rule through log Σ exp."""
        logits = arguments[-self.m : -1]
        return _combine(
            self._components(arguments), logits, self.component.curvature, self._complete
        )

    def responsibilities(self, theta: Array) -> Array:
        """Return the (components, rows) probabilities of membership: the E-step."""
        arguments = self._arguments(theta, slice(0, len(self.w)))
        terms = self._components(arguments)[:, 0]
        terms[1:] += arguments[-self.m : -1]
        return scipy.special.softmax(terms, axis=0)

    def _split(self, theta: Array) -> tuple[Array, Array]:
        """Return (draws, components, ...) coefficients and gates, the first gate being zero."""
        edge = self.m * self.component.size
        gates = theta[:, edge:].reshape(len(theta), self.m - 1, -1)
        gates = np.concatenate([0 * gates[:, :1], gates], axis=1)
        return theta[:, :edge].reshape(len(theta), self.m, -1), gates

    def by_component(self, theta: Array) -> Array:
        """Return all that tells the components apart, free of the choice of reference."""
        own, gates = self._split(theta)
        return np.concatenate([own, gates - gates.mean(axis=1, keepdims=True)], axis=-1)

    def permuted(self, theta: Array, order: Array) -> Array:
        """Put the components of each (draws, size) θ in its (draws, components) order."""
        own, gates = (np.take_along_axis(part, order[..., None], 1) for part in self._split(theta))
        gates = gates[:, 1:] - gates[:, :1]
        return np.hstack([own.reshape(len(theta), -1), gates.reshape(len(theta), -1)])

    def weights(self, theta: Array) -> Array:
        """Return the (draws, components) mixing weights, averaged over the rows."""
        gates, x = self._split(theta)[1], self.x[self.component.size :]
        if len(x) == 1:
            return scipy.special.softmax(gates[..., 0], axis=1)
        return np.array(
            [scipy.special.softmax(gate @ x, axis=0) @ self.w / self.n for gate in gates]
        )

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each parameter, the component first."""
        return {k: ("component", *dims) for k, dims in (super().dims | {"weights": ()}).items()}

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels along each dimension."""
        return {"component": list(range(self.m))} | super().coords

    def unpack(self, theta: Array) -> Params:
        """Return each component's coefficients, gate and mean weight."""
        own, gates = self._split(theta)
        gate = self.blocks[-1].to_user(gates)
        return self.component.unpack(own) | {"gate": gate, "weights": self.weights(theta)}

    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack`."""
        edge, gate = self.m * self.component.size, self.blocks[-1]
        gates = pt.concatenate([pt.zeros(gate.size), theta[edge:]]).reshape((self.m, -1))
        weights = (
            pt.special.softmax(gates @ self.x[self.component.size :], axis=0) @ self.w / self.n
        )
        own = self.component.graph_params(theta[:edge].reshape((self.m, -1)))
        return own | {"gate": gate.graph_to_user(gates), "weights": weights}

    def graph_components(
        self, data: dict[str, Tensor], blocks: list[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the (components, rows or 1) log-weights and (components, rows) log-densities."""
        predictors, count = self.graph_predictors(data, blocks), len(self.component.blocks)
        densities = [
            self.family.logp(data["y"], *self.component.values(predictors[j * count :][:count]))
            for j in range(self.m)
        ]
        gates = predictors[self.m * count :]
        if self.blocks[-1].size == 1:  # constant weights need no softmax per row
            gates = [theta[:1] for theta in blocks[self.m * count :]]
        logits = pt.stack([pt.zeros_like(gates[0]), *gates])
        return logits - pt.logsumexp(logits, axis=0), pt.stack(densities)

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the log-likelihood with the indicators summed out."""
        log_weights, densities = self.graph_components(data, blocks)
        return pt.logsumexp(log_weights + densities, axis=0)

    def predictive(self, prepared: Params, table: Table) -> Predictive:
        """Return the components with their weights in each row."""
        log_weights = scipy.special.log_softmax(
            self._linear("gate", prepared["gate"], table), axis=1
        )
        return Predictive(
            self.family, self.component.predictive(prepared, table).values, log_weights
        )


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
