"""The parts of every HDG operator with a diffusivity ν: the mapped ones, and the stabilisation."""

import functools

import numpy as np
from dolfinx import fem

from dolfinx_hdgpgd.cells.simplex import perpendicular, straight_determinants
from dolfinx_hdgpgd.core.parallel import Array, on_root, total
from dolfinx_hdgpgd.hdg.forms import Fields, ScalarForms
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.terms import CellMatrices, Terms
from dolfinx_hdgpgd.mapping.affine import ModeJacobians, SeparatedJacobian
from dolfinx_hdgpgd.mapping.empirical import InterpolatedGeometry

# The exact products are kept if they are this few, or if snapshots would save under a fifth of
# them. Products have smaller supports, so there is then nothing to gain.
_FEW_TERMS, _WORTHWHILE = 24, 0.8
_MOST_PRODUCTS = 400  # each has to be assembled, even if it is merged with others afterwards


class MappedBlocks:
    """M / ν, B and H: all that depends on the shape. A `Part`."""

    def __init__(
        self, layout: Layout, forms: ScalarForms, modes: ModeJacobians, diffusivity: float
    ) -> None:
        self._layout, self._forms, self._modes = layout, forms, modes
        self._scales = {"mass": 1 / diffusivity, "derivative": 1.0}
        if layout.cell.axisymmetric:
            self._scales["hoop"] = 1.0
        self._everywhere = np.ones(len(layout.order), bool)
        self._separations: dict[float, Terms] = {}

    def at(self, point: Array) -> list[CellMatrices]:
        """The blocks of one shape, whose cost does not depend on the number of modes."""
        return self._shape(point, self._everywhere, np.ones(1))

    def separated(self, tolerance: float) -> Terms:
        """The products of the modes, or snapshots if far fewer of those meet `tolerance`."""
        products = len(self._modes.monomials)
        if products <= _FEW_TERMS:
            return self._products
        if tolerance not in self._separations:
            snapshots = InterpolatedGeometry(self._modes, tolerance)
            most = max(_FEW_TERMS, len(snapshots.shapes) / _WORTHWHILE)
            is_exact = products <= most or (
                products <= _MOST_PRODUCTS
                and on_root(self._layout.comm, self._modes.monomial_rank) <= most
            )
            self._separations[tolerance] = self._products if is_exact else self._sum(snapshots)
        return self._separations[tolerance]

    @functools.cached_property
    def _products(self) -> Terms:
        jacobian, fields = SeparatedJacobian(self._modes), self._layout.deformation.modes
        products = {
            "mass": jacobian.weighted_determinant,
            "derivative": jacobian.weighted_cofactor,
            "hoop": jacobian.determinant,
        }
        matrices = [
            self._matrices(
                block,
                [fields[mode] for mode in product.modes],
                fields[product.radius or 0],
                product.support[self._layout.order],
                jacobian.share(product),
            )
            for block in self._scales
            for product in products[block]
        ]
        return Terms(matrices, jacobian.coefficients)

    def _sum(self, snapshots: InterpolatedGeometry) -> Terms:
        """A(μ_0), and its differences to the other shapes on the cells that move."""
        moving = self._modes.moving[1:].any(axis=0)[self._layout.order]
        centre, *others = snapshots.shapes
        units = np.eye(len(snapshots.shapes))
        matrices = self._shape(centre, self._everywhere, units[0])
        matrices += self._shape(centre, moving, units[0] - 1)
        for shape, unit in zip(others, units[1:], strict=True):
            matrices += self._shape(shape, moving, unit)
        return Terms(matrices, snapshots.coefficients, snapshots.error)

    def _shape(self, point: Array, support: Array, shares: Array) -> list[CellMatrices]:
        field = self._layout.deformation.field_at(point)
        fields = [field] * self._layout.cell.dim
        return [self._matrices(block, fields, field, support, shares) for block in self._scales]

    def _matrices(
        self, block: str, fields: Fields, radius: fem.Function, support: Array, shares: Array
    ) -> CellMatrices:
        def assemble(cells: Array) -> Array:
            return getattr(self._forms, block)(fields, radius, self._layout.order[cells])

        return CellMatrices(block, support, assemble, self._scales[block] * shares)


class Stabilisation:
    """T, with a strength τ ν / ℓ for each cell. It does not depend on the shape. A `Part`."""

    def __init__(self, layout: Layout, forms: ScalarForms, strengths: Array) -> None:
        self._cell = layout.cell
        self._facet_mass = strengths[:, None, None, None] * forms.facet_mass()[layout.order]
        everywhere = np.ones(len(layout.order), bool)
        self._matrices = [CellMatrices("stabilisation", everywhere, self._assemble, np.ones(1))]

    def at(self, point: Array) -> list[CellMatrices]:
        """The matrix T, which is the same for every shape."""
        return self._matrices

    def separated(self, tolerance: float) -> Terms:
        """One exact term."""
        return Terms(self._matrices)

    def _assemble(self, cells: Array) -> Array:
        cell = self._cell
        jump = np.hstack([cell.restriction.reshape(cell.trace, -1), -np.eye(cell.trace)])  # u - û
        by_facet = jump.reshape(cell.facets, cell.facet_basis, -1)
        return jump.T @ (self._facet_mass[cells] @ by_facet).reshape(-1, *jump.shape)


def global_length(layout: Layout) -> float:
    """2 volume / area, with straight cells: a channel's width, however it is turned. Collective."""
    cell, vertices = layout.cell, layout.vertices
    volume = np.abs(straight_determinants(vertices)).sum()
    facets = vertices[:, cell.facet_vertices][layout.is_exterior]
    area = np.linalg.norm(perpendicular(facets[:, 1:] - facets[:, :1]), axis=1).sum()
    volume, area = total(layout.comm, np.array([volume / cell.dim, area]))
    return float(2 * volume / area)
