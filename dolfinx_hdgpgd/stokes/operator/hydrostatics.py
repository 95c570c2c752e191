"""The pressure that the fluid would have at rest, which the solver leaves out.

P = level + g·x moves nothing, but it can be a million times the pressure that does. So the
solver finds p - P, and every tolerance and every error refers to that.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.integrals import Density, first_moments
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import Patch, cell_rule
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, Function
from dolfinx_hdgpgd.stokes.operator.components import Components

STORED_TO = 1e-12  # of its size: how closely a model holds each part of it
_CANCELLED = 1e-11  # of g·x: a miss of its projection that is only round-off


class Hydrostatics:
    """P in the user's units, with a level for each region of the fluid. Construction is collective.

    Args:
        layout: The state vectors.
        regions: The connected bodies of fluid.
        gravity: From points to g, (points, dim).
        open_levels: From points to the levels, (points, regions), with zero for enclosed regions.

    Attributes:
        fields: 1 in each region, and each coordinate of each mode: (fields, cells, basis).
    """

    def __init__(
        self, layout: Layout, regions: Components, gravity: Function, open_levels: Function
    ) -> None:
        self.layout, self.regions = layout, regions
        self.gravity, self.open_levels = gravity, open_levels
        cell, deformation = layout.cell, layout.deformation
        rule = cell_rule(cell, cell.degree + deformation.order)
        table = rule.weights[:, None] * cell.values(rule.points[0])
        projection = deformation.element.tabulate(0, rule.points[0])[0, :, :, 0].T @ table
        coordinates = np.moveaxis(deformation.nodes[:, layout.order], 3, 1) @ projection
        ones = regions.membership.T[:, :, None] * np.eye(1, cell.basis) / cell.constant
        self.fields = np.concatenate([ones, *coordinates])
        self._centroids = regions.gauges(coordinates)

    def coefficients(self, points: Array) -> Array:
        """The levels and then g, (points, regions + dim). Enclosed fluid keeps its gauge."""
        gravity, factors = self.gravity(points), self.layout.deformation.factors(points)
        means = np.einsum("pi,pk,kir->pr", gravity, factors, self._centroids)
        return np.hstack([self.open_levels(points) - means, gravity])

    def weights(self, points: Array) -> Array:
        """The weight of each of the `fields` in P, (points, fields)."""
        levels, gravity = np.hsplit(self.coefficients(points), [len(self.regions.enclosed)])
        products = self.layout.deformation.factors(points)[:, :, None] * gravity[:, None]
        return np.hstack([levels, products.reshape(len(points), -1)])

    def pressure(self, point: Array) -> Array:
        """P on one shape, (cells, basis)."""
        return np.tensordot(self.weights(point[None])[0], self.fields, 1)

    def head(self, point: Array) -> Array:
        """g·x on one shape, (cells, basis). On cells of a higher order it is a projection."""
        regions = len(self.regions.enclosed)
        return np.tensordot(self.weights(point[None])[0, regions:], self.fields[regions:], 1)

    def projection_error(self, point: Array) -> tuple[float, float]:
        """The L² norm per radian of what `head` misses, and its largest value. Collective."""
        layout, points, patch = self.layout, point[None], self.layout.cells()
        at = layout.mapped(patch.sites, points)
        exact = patch.by_entity(at.x[0]) @ self.gravity(points)[0]
        misses = np.abs(exact - self.head(point) @ layout.cell.values(patch.rule.points[0]).T)
        misses *= misses > _CANCELLED * largest(layout.comm, np.abs(exact).max(initial=0))
        weights = patch.by_entity(at.measure[0])[..., 0] * patch.rule.weights
        norm = np.sqrt(total(layout.comm, (weights * misses**2).sum()))
        return float(norm), float(largest(layout.comm, misses.max(initial=0)))

    def moments(
        self, patch: Patch, velocity: Density | None = None, factors: Sequence[Coefficient] = ()
    ) -> Function:
        """What multiplies the `coefficients` in ∫ P n·`velocity`, or in ∫ P. Collective."""
        what, regions = "The hydrostatic load", self.regions.membership
        return first_moments(self.layout, patch, what, velocity, regions, factors)
