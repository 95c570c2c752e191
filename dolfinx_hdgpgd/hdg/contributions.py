"""Parts of a state vector that are sums over quadrature points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dolfinx_hdgpgd.core.linalg import pivot_rows
from dolfinx_hdgpgd.core.parallel import Array, collective, slices, total
from dolfinx_hdgpgd.hdg.data import Given
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Sites
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.parametric.coefficient import Coefficient

_CHUNK_NUMBERS = 4_000_000


@dataclass(frozen=True, eq=False)
class Integrand:
    """A function of the shape at some sites.

    Attributes:
        quantity: What it stands for, such as "velocity". Like quantities have like units.
        what: How messages refer to it.
        deformation: The mapping.
        axisymmetric: Whether measures carry the radius.
        sites: This rank's sites.
        components: The number of values at a site.
        function: Returns (points, sites, components).
        factors: The user's functions of the parameters that it involves.
        noise: The round-off of a difference of larger values, in its `units`.
        is_density: Whether it includes the measure of its entities.
        floor: In separating it, errors are relative to this at least, in its `units`.
        given: The user's data that it is, if any.
        is_tangential: Whether it is a motion along the facets, which turns as they do.
    """

    quantity: str
    what: str
    deformation: Deformation
    axisymmetric: bool
    sites: Sites
    components: int
    function: Callable[[MappedPoints], Array]
    factors: Sequence[Coefficient] = ()
    noise: float = 0.0
    is_density: bool = False
    floor: float = 0.0
    given: Given | None = None
    is_tangential: bool = False

    @property
    def is_physical(self) -> bool:
        """Whether it involves a user's function of the deformed position."""
        return self.given is not None and self.given.is_physical

    @property
    def units(self) -> Array:
        """What each entry is relative to, so that large cells do not swamp small ones."""
        sites, units = self.sites, np.ones(len(self.sites))
        if self.is_density:
            reference = np.eye(1, sites.positions.shape[1])
            placed = MappedPoints(sites, np.empty((1, 0)), reference, axisymmetric=False)
            units = np.abs(placed.measure[0, :, 0])
            if self.axisymmetric:
                units = units * (placed.x[0, :, 1] + units ** (1 / sites.tangents.shape[2]))
        return np.repeat(units, self.components)

    def local(self, points: Array) -> Array:
        """The values at `points`, as (points, sites * components)."""
        placed = MappedPoints(
            self.sites, points, self.deformation.factors(points), self.axisymmetric
        )
        shape = len(points), len(self.sites), self.components
        return np.broadcast_to(self.function(placed), shape).reshape(len(points), -1)

    def __call__(self, points: Array) -> Array:
        """The `local` values, with an error on one rank raised on all. Collective."""
        with collective(self.deformation.domain.comm):
            return self.local(points)

    def samples(self, count: int) -> Array:
        """Points spread over the box, and others at which no factor can hide."""
        many = self.deformation.box.sample(1000)
        factors = np.column_stack(
            [self.deformation.factors(many), *(f(many) for f in self.factors)]
        )
        return np.vstack([many[pivot_rows(factors)], self.deformation.box.sample(count)])

    def chunks(self, points: Array) -> list[Array]:
        """`points` in groups whose values fit in memory. Collective."""
        sites = total(self.deformation.domain.comm, len(self.sites))
        step = max(_CHUNK_NUMBERS // max(int(sites) * self.components, 1), 1)
        return [points[batch] for batch in slices(len(points), step)]


@dataclass(frozen=True, eq=False)
class Contribution:
    """scale(μ) Σ_q integrand(μ)[e, q, c] table[e, q, b], added to entry slots[e, c, b].

    Here e is an entity of a patch, q a quadrature point, c a component and b a basis function.
    """

    integrand: Integrand
    table: Array
    slots: Array
    scale: Callable[[Array], Array] = lambda points: np.ones(len(points))

    def times(self, factor: Callable[[Array], Array | float]) -> Self:
        """This contribution, multiplied by a function of the parameters."""
        scale = self.scale
        return replace(self, scale=lambda points: scale(points) * factor(points))

    def weighted(self, weights: Array) -> Self:
        """This contribution, with each entity's share multiplied by its entry of `weights`."""
        return replace(self, table=weights[:, None, None] * self.table)

    def entries(self, values: Array) -> Array:
        """What the integrand's `values`, (..., sites * components), add to the `slots`."""
        shape = len(self.slots), self.table.shape[-2], self.integrand.components
        return values.reshape(*values.shape[:-1], *shape).mT @ self.table

    def add_to(self, vector: Array, values: Array) -> None:
        """Add the sum of the integrand's `values` to a state `vector`."""
        np.add.at(vector, self.slots, self.entries(values))


def vector_at(parts: Sequence[Contribution], point: Array, size: int) -> Array:
    """The sum of `parts` for one shape. Collective."""
    vector = np.zeros(size)
    for part in parts:
        part.add_to(vector, part.scale(point[None]) * part.integrand(point[None])[0])
    return vector
