"""A random term as one block of a model has it: where it lies in θ, and what it multiplies.

A `RandomTerm` joins what a design learnt, which is a `Curve` or a `Group`, to its entries of θ. Its
prior is its `Regulariser`'s. Predictions are made in the user's units, without θ, so they ask the
`Curve` or the `Group` itself, as for a new level's variance.

The elimination uses only the base class. The variances' steps, the starts and the samplers' priors
also test for the kind of term in a few places, which a new kind must visit.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.data.table import Table
from bayesjoint.design.curves import Curve
from bayesjoint.design.groups import Group
from bayesjoint.design.operator import Dense, Sparse
from bayesjoint.design.regularisers import Cholesky, Regulariser, Roughness
from bayesjoint.families.parameters import Parameter

#: A column whose sd is under this share of its largest value is constant but for rounding.
_CONSTANT = 1e-13
#: The sd that a term starts from, in the units of its predictor.
_START_SD = 0.3
#: The same for a curve in the location, which starts supple, lest another part take its place.
_LOCATION_CURVE_START_SD = 1.0


@dataclass(frozen=True, eq=False)
class RandomTerm(ABC):
    """Coefficients with the normal prior N(0, G(φ)), in one linear predictor.

    Attributes
    ----------
    block : int
        The place of that predictor among the fixed blocks.
    part, component
        That block's parameter, and its component of a mixture.
    entries : ndarray
        The coefficients' entries of θ, as (units, width).
    variance_entries : slice
        Those of its variance parameters φ.
    stretch : float
        The unit of the block's predictor.
    """

    #: Names the kind, in the names of PyMC variables.
    kind: ClassVar[str]

    block: int
    part: Parameter
    component: int
    entries: Array
    variance_entries: slice
    stretch: float

    @property
    @abstractmethod
    def name(self) -> str:
        """What reports call it."""

    @property
    @abstractmethod
    def regulariser(self) -> Regulariser:
        """Its prior given φ: the covariance G and that one's derivatives."""

    @property
    @abstractmethod
    def levels(self) -> int:
        """The number of sets among which the rows are shared out."""

    @abstractmethod
    def columns(self, table: Table) -> Dense | Sparse:
        """Return what its coefficients multiply, in the order of ``entries.ravel()``."""

    @abstractmethod
    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """Return its share of `Design.random_labels` in the user's units, from arrays or graphs."""

    def phi(self, theta: Tensor) -> Tensor:
        """Return its variance parameters, from the last axis of θ."""
        return theta[..., self.variance_entries]

    def is_in_model(self, theta: Array) -> bool:
        """Tell whether any of its variance parameters is not zero."""
        return bool(self.phi(theta).any())

    def precision(self, theta: Array) -> Array:
        """Return G⁻¹ for each unit, or once for them all."""
        return np.linalg.inv(self.regulariser.covariance(self.phi(theta)))

    def start(self) -> Array:
        """Return the φ that a fit starts from."""
        return _START_SD * self.regulariser.is_sd

    def is_optional(self, keep: Collection[str]) -> bool:
        """Tell whether selection may drop the whole term, given the terms to `keep`."""
        return False


@dataclass(frozen=True, eq=False)
class CurveTerm(RandomTerm):
    """The penalised part of a smooth."""

    kind = "curve"

    curve: Curve

    @property
    def name(self) -> str:
        """What reports call it."""
        return self.curve.name

    @property
    def regulariser(self) -> Roughness:
        """Its roughness penalties."""
        return self.curve.regulariser

    @property
    def levels(self) -> int:
        """One, since any row may bear on any coefficient."""
        return 1

    def columns(self, table: Table) -> Dense:
        """Return its basis."""
        return Dense(self.stretch * self.curve.columns(table))

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the coefficients of its basis, and its prior sd under each penalty."""
        return {
            "basis": theta[..., self.entries[:, 0]] * self.stretch,
            "roughness": namespace(theta).abs(self.phi(theta)) * self.stretch,
        }

    def start(self) -> Array:
        """Return the φ that a fit starts from."""
        if self.part.name == "location":
            return _LOCATION_CURVE_START_SD * self.regulariser.is_sd
        return super().start()

    def is_optional(self, keep: Collection[str]) -> bool:
        """Tell whether `keep` does not name its smooth, as ``"s(x)"`` or ``"scale.s(x)"``."""
        name = self.curve.smooth.name
        return name not in keep and f"{self.part.name}.{name}" not in keep


@dataclass(frozen=True, eq=False)
class GroupTerm(RandomTerm):
    """The effects of one bar's levels.

    Attributes
    ----------
    coding : ndarray
        The matrix that standardises the columns to the left of the bar: see `group_coding`.
    """

    kind = "group"

    group: Group
    coding: Array

    @property
    def name(self) -> str:
        """What reports call it."""
        return self.group.name

    @property
    def regulariser(self) -> Cholesky:
        """The covariance of one level's effects."""
        return self.group.regulariser

    @property
    def levels(self) -> int:
        """The number of training levels."""
        return len(self.entries)

    def columns(self, table: Table) -> Sparse:
        """Return the standardised columns, which each row has only in its own level."""
        raw = self.group.columns(table)
        return Sparse(len(raw), raw.places, self.stretch * (self.coding @ raw.values))

    def parameters(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the effects, their sds and their correlations."""
        xp = namespace(theta)
        to_user = self.stretch * self.coding
        effects = theta[..., self.entries] @ to_user
        factor = to_user.T @ self.regulariser.factor(self.phi(theta))
        sds = xp.sqrt((factor**2).sum(axis=-1))
        i, j = self.group.pairs
        covariances = (factor[..., i, :] * factor[..., j, :]).sum(axis=-1)
        return {
            "effect": effects.reshape((*theta.shape[:-1], self.entries.size)),
            "sd": sds,
            "cor": covariances / xp.maximum(sds[..., i] * sds[..., j], 1e-300),  # 0 if an sd is
        }


def group_coding(group: Group, table: Table, w: Array) -> Array:
    """Return the matrix that gives a group's columns a mean square of 1 over these rows.

    It also centres them, if they have an intercept that is correlated with them. Without the
    correlations, centring would change the model.
    """
    z = group.inner.matrix(table)
    share = w / w.sum()
    coding = np.eye(len(z))
    if group.bar.correlated and group.inner.intercept:
        coding[1:, 0] = -z[1:] @ share
    sds = np.sqrt((coding @ z) ** 2 @ share)
    is_constant = sds <= _CONSTANT * np.abs(z).max(axis=1)
    if is_constant.any():
        label = group.inner.labels[is_constant.argmax()]
        raise ValueError(f"In {group.name}, {label!r} is constant.")
    return coding / sds[:, None]
