"""A mapping, interpolated on a mesh."""

import functools
from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_hdgpgd.cells.simplex import gradients_at, lagrange
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.linalg import pivot_rows
from dolfinx_hdgpgd.core.parallel import Array, collective, largest, on_root
from dolfinx_hdgpgd.mapping.fields import field_values
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.coefficient import Coefficient, columns_of, remembering, stacked
from dolfinx_hdgpgd.parametric.compression import prune
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.interpolation import approximate
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated

_JUMP = 1e-6  # of a field's largest value
STORED = 1e-12  # how closely polynomials follow a user's factor, beside what it moves
ROUGHEST = 5e-8  # beyond this, of the mesh's size, it is refused


class Deformation:
    """x(X, μ) = Σ_k factors(μ)[k] modes[k](X), where mode 0 is X itself and its factor is 1.

    The modes lie in one continuous space that holds the mesh's own geometry. That keeps cof(J) n
    continuous across facets, and makes every deformed mesh a curved mesh of that order.

    Args:
        domain: The reference mesh.
        box: The parameters.
        displacement: The fields and the factors of all modes but the first.
        degree: The least degree of the modes.
        jit_options: For compiling the fields.
        polynomials: The factors of all modes, if they are separated polynomials already.

    Attributes:
        order: The degree of the modes: the largest of the mesh's, `degree` and any Function's.
        element: The scalar equispaced Lagrange element of that degree.
        modes: The modes as DOLFINx Functions.
        nodes: The modes at the element's points, (modes, cells, nodes, dim), on owned cells.
        displacement_factors: The factors of all modes but the first.
    """

    def __init__(
        self,
        domain: Domain,
        box: Box,
        displacement: list[tuple[Any, Coefficient]],
        degree: int = 1,
        jit_options: dict[str, Any] | None = None,
        polynomials: Separated | None = None,
    ) -> None:
        self.domain, self.box = domain, box
        self.displacement, self._polynomials = displacement, polynomials
        self.displacement_factors = [factor for _, factor in displacement]
        # The operator and each of the data ask for the same points in turn.
        factors = [Coefficient.of(1.0, box, "The mesh"), *self.displacement_factors]
        self._factors = remembering(functools.partial(stacked, factors))
        functions = [field for field, _ in displacement if isinstance(field, fem.Function)]
        self.order = max(domain.order, degree, *(f.ufl_element().degree for f in functions))
        nodes, self.element = Nodes(domain, self.order), lagrange(domain.dim, self.order)
        cells, shape = np.arange(domain.num_cells), (domain.dim,)
        self.modes = [_continuous(nodes, nodes.positions, "The mesh")]
        for number, (field, _) in enumerate(displacement, start=1):
            what = f"Displacement {number} of the mapping"
            values = field_values(field, domain, shape, nodes.points, cells, what, jit_options)
            self.modes.append(_continuous(nodes, values, what))
        self.nodes = np.stack([m.x.array.reshape(-1, *shape)[nodes.of_cells] for m in self.modes])

    def of_degree(self, degree: int, jit_options: dict[str, Any] | None) -> "Deformation":
        """This mapping, with modes of at least this degree. Collective."""
        if degree <= self.order:
            return self
        displacement, polynomials = self.displacement, self._polynomials
        return Deformation(self.domain, self.box, displacement, degree, jit_options, polynomials)

    @functools.cached_property
    def features(self) -> Array:
        """Points of the box that stand for the narrow features of the factors, if they have any."""
        if not self.displacement_factors:
            return np.empty((0, len(self.box)))
        return feature_points(self.factors, self.box)

    @functools.cached_property
    def spanning_factors(self) -> Array:
        """The factors at a few shapes, (shapes, modes), that span those of all shapes."""
        factors = self.factors(np.vstack([self.box.sample(1000), self.features]))
        return factors[pivot_rows(factors)]

    @functools.cached_property
    def separated_factors(self) -> Separated:
        """The factors as polynomials, which can be stored and differentiated. Collective."""
        if self._polynomials is not None:
            return self._polynomials
        reach = largest(self.domain.comm, np.abs(self.nodes).max(axis=(1, 2, 3), initial=0))
        # Errors count against the motion, since in a large box the mesh's size would hide them.
        motion = (reach * np.abs(self.spanning_factors).max(axis=0))[1:].max(initial=0)
        size, unit = reach[0], min(reach[0], motion or np.inf)
        reach = np.append(1.0, np.maximum(reach[1:] / unit, STORED))

        def fit() -> Separated:
            displacement, error = approximate(
                lambda points: self.factors(points) * reach, self.box, STORED
            )
            if (error := error * unit / size) > ROUGHEST:
                raise HDGPGDError(
                    "The mapping's factors are too rough to store: polynomials miss them by "
                    f"{error:.0e} of the mesh's size. Avoid singular factors, and kinks that "
                    "involve two parameters. If a range is narrow beside its values, shift it "
                    "towards zero."
                )
            return prune(displacement, STORED)

        displacement = on_root(self.domain.comm, fit)
        return displacement.with_weights(displacement.weights / reach)

    def factors(self, points: Array) -> Array:
        """The factors of the modes at `points`, as (points, modes)."""
        return self._factors(points).copy()

    def positions(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """The modes at `points` of the reference cell, (modes, cells, points, dim)."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ self.nodes[:, cells]

    def tangents(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """The modes' derivatives ∂_i/∂ξ_j on the reference cell, (modes, cells, points, i, j)."""
        return gradients_at(self.nodes[:, cells], self.order, points)

    def hessians(self, points: Array, cells: Array) -> Array:
        """The modes' second derivatives ∂²_i/∂ξ_m∂ξ_n, (modes, cells, points, i, m, n)."""
        units, table = np.eye(self.domain.dim, dtype=int), self.element.tabulate(2, points)[..., 0]
        table = table[[[basix.index(*(m + n)) for n in units] for m in units],]
        nodes = self.nodes[:, cells]
        return np.einsum("mnqa,kcai->kcqimn", table, nodes - nodes[:, :, :1], optimize=True)

    def field_at(self, point: Array) -> fem.Function:
        """The deformed position x(X) of one shape."""
        field = fem.Function(self.modes[0].function_space)
        for factor, mode in zip(self.factors(point[None])[0], self.modes, strict=True):
            field.x.array[:] += factor * mode.x.array
        return field

    def mesh_at(self, point: Array) -> mesh.Mesh:
        """The deformed DOLFINx mesh, on the reference mesh's topology. Collective."""
        reference, dim = self.domain.mesh, self.domain.dim
        element = fem.coordinate_element(
            reference.topology.cell_type, self.order, basix.LagrangeVariant.equispaced
        )
        deformed = fem.interpolate_geometry(reference, element)
        nodal = self.field_at(point).x.array
        dofs = self.modes[0].function_space.dofmap.list
        deformed.geometry.x[deformed.geometry.dofmaps[0], :dim] = nodal.reshape(-1, dim)[dofs]
        return deformed


def polynomial_factors(polynomials: Separated, axes: list[int], box: Box) -> list[Coefficient]:
    """The factors of all modes but the first, from `polynomials` that vary along `axes`."""
    columns = columns_of(polynomials, range(1, polynomials.weights.shape[1]))
    return [Coefficient(each, axes, box, "The mapping") for each in columns]


def _continuous(nodes: Nodes, values: Array, what: str) -> fem.Function:
    """The Function with `values`, (cells, nodes, dim), which must agree between cells."""

    def refuse(is_bad: Array, fault: str) -> None:
        with collective(nodes.domain.comm):
            if is_bad.any():
                where = format_position(nodes.positions[is_bad.any(axis=-1)][0])
                raise HDGPGDError(f"{what} is {fault} at {where}. Correct the field there.")

    refuse(~np.isfinite(values), "not finite")
    function = fem.Function(nodes.space)
    nodal = function.x.array.reshape(-1, nodes.domain.dim)
    nodal[nodes.of_cells] = values
    function.x.scatter_forward()
    size = largest(nodes.domain.comm, np.abs(values).max(initial=0))
    refuse(np.abs(nodal[nodes.of_cells] - values) > _JUMP * size, "not continuous")
    return function
