"""The pressure that the fluid would have at rest, which the solver leaves out.

P = level + g·x moves nothing, but it can be a million times the pressure that does. So the
solver finds p - P, and every tolerance and every error refers to that.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, largest, total
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch, cell_rule
from dolfinx_hdgpgd.hdg.separation import separated_integrand
from dolfinx_hdgpgd.parametric.coefficient import Function
from dolfinx_hdgpgd.stokes.operator.components import Regions

STORED_TO = 1e-12  # of its size: how closely a model holds each part of it
_CANCELLED = 1e-11  # of the integral of its magnitude: a moment that is zero but for round-off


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
        self, layout: Layout, regions: Regions, gravity: Function, open_levels: Function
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
        """Those of the `fields` in P, (points, fields)."""
        levels, gravity = np.hsplit(self.coefficients(points), [len(self.regions.enclosed)])
        products = self.layout.deformation.factors(points)[:, :, None] * gravity[:, None]
        return np.hstack([levels, products.reshape(len(points), -1)])

    def pressure(self, point: Array) -> Array:
        """P on one shape, (cells, basis)."""
        return np.tensordot(self.weights(point[None])[0], self.fields, 1)

    def head(self, point: Array) -> Array:
        """Its part g·x, likewise. That is a projection, if the cells' order exceeds the degree."""
        regions = len(self.regions.enclosed)
        return np.tensordot(self.weights(point[None])[0, regions:], self.fields[regions:], 1)

    def projection_error(self, point: Array) -> tuple[float, float]:
        """The L² norm per radian of what `head` misses, and its largest value. Collective."""
        layout, points, patch = self.layout, point[None], self.layout.cells()
        factors = layout.deformation.factors(points)
        at = MappedPoints(patch.sites, points, factors, layout.cell.axisymmetric)
        exact = patch.by_entity(at.x[0]) @ self.gravity(points)[0]
        misses = np.abs(exact - self.head(point) @ layout.cell.values(patch.rule.points[0]).T)
        misses *= misses > _CANCELLED * largest(layout.comm, np.abs(exact).max(initial=0))
        weights = patch.by_entity(at.measure[0])[..., 0] * patch.rule.weights
        norm = np.sqrt(total(layout.comm, (weights * misses**2).sum()))
        return float(norm), float(largest(layout.comm, misses.max(initial=0)))

    def moments(self, patch: Patch, density: Callable[[MappedPoints], Array]) -> Function:
        """What multiplies the `coefficients` in ∫ P `density` over some facets. Collective.

        The `density` has one component, with the measure. A moment that vanishes, as that of a
        level does on a closed body, is exactly zero.
        """
        layout, dim = self.layout, self.layout.cell.dim
        x = patch.sites.positions[:, 0]
        origin = total(layout.comm, x.sum(axis=0)) / total(layout.comm, len(x))
        size = np.sqrt(total(layout.comm, ((x - origin) ** 2).sum()) / total(layout.comm, len(x)))

        def function(at: MappedPoints) -> Array:
            return density(at) * np.insert((at.x - origin) / size, 0, 1.0, axis=2)

        names = "area", "The hydrostatic load"
        integrand = layout.integrand(patch, names, function, components=1 + dim, is_density=True)
        terms = separated_integrand(integrand, 1e-12, 0.0)
        values = terms.vectors.reshape(len(terms.vectors), len(patch.sites), 1 + dim)
        weights = np.tile(patch.rule.weights, len(patch.cells))
        inside = self.regions.membership[patch.cells].repeat(len(patch.rule.weights), axis=0)
        by_region = total(layout.comm, values[..., 0] * weights @ inside)
        integrals = np.hstack([by_region, total(layout.comm, weights @ values[..., 1:])])
        shares = terms.coefficients(integrand.samples(8))
        gross = total(layout.comm, np.abs(shares @ values[..., 0]) @ weights)
        integrals *= (np.abs(shares @ integrals) > _CANCELLED * gross[:, None]).any(axis=0)
        areas, arms = np.hsplit(integrals, [inside.shape[1]])
        integrals = np.hstack([areas, size * arms + np.outer(areas.sum(axis=1), origin)])
        return lambda points: terms.coefficients(points) @ integrals
