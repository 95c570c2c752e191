"""The flow on one shape."""

import functools
from collections.abc import Callable

import basix.ufl
from dolfinx import fem, la, mesh
from dolfinx.mesh import MeshTags

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.hdg.forms import TraceSpace
from dolfinx_hdgpgd.hdg.reference import ReferenceCell
from dolfinx_hdgpgd.stokes.estimator.postprocessing import postprocessed_velocity
from dolfinx_hdgpgd.stokes.operator.assembly import StokesOperator
from dolfinx_hdgpgd.stokes.operator.blocks import stokes_cell
from dolfinx_hdgpgd.stokes.operator.exact import ExactSolution, relative_errors


class Flow:
    """The flow on one shape, from `StokesProblem.solve` or `StokesProblem.evaluate`.

    The fields are discontinuous Lagrange Functions on the deformed `mesh`, ready for your own
    forms. Each is made on first use, which under MPI is collective.

    Attributes:
        parameters: The parameter values, by name.
        outputs: The values of the outputs, by name.

    Examples:
        >>> problem.solve(radius=2).mixed.ufl_shape
        (2, 2)
    """

    def __init__(
        self,
        operator: StokesOperator,
        point: Array,
        state: Array,
        outputs: dict[str, float],
        at_rates: "Callable[[dict[str, float]], Flow] | None" = None,
    ) -> None:
        self.parameters, self.outputs = operator.layout.box.values(point), outputs
        self._operator, self._point, self._state = operator, point, state
        self._at_rates = at_rates

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.8g}" for name, value in self.outputs.items())
        return f"<Flow at {self._operator.layout.box.describe(self._point)}: {values}>"

    def output(self, name: str) -> float:
        """The value of one output."""
        if not isinstance(name, str) or name not in self.outputs:
            raise unknown_name("output", name, self.outputs)
        return self.outputs[name]

    def at_rates(self, /, **rates: float) -> "Flow":
        """The flow while the parameters change at these rates, and so deform a `FreeBody`.

        Raises:
            HDGPGDError: If no body is deforming, or one of these parameters moves other walls.
        """
        if self._at_rates is None:
            raise HDGPGDError("Only a flow that `solve` or `evaluate` returned takes rates.")
        return self._at_rates(rates)

    def errors(
        self, velocity: Callable, pressure: Callable | None = None, gradient: Callable | None = None
    ) -> dict[str, float]:
        """Relative L² errors on this shape, against an exact u and, if given, p and ∂u_i/∂x_j.

        Each is a NumPy function of `x`, (dim, n), and of any parameters by name. The result has
        "velocity" and "trace", and "pressure" and "mixed" if their functions were given.
        """
        exact = ExactSolution(self._operator, velocity, pressure, gradient)
        return relative_errors(exact.names, exact.squares(self._state, self._point))

    @functools.cached_property
    def mesh(self) -> mesh.Mesh:
        """The deformed mesh. It shares the topology of the reference that the flow was found on."""
        return self._operator.layout.deformation.mesh_at(self._point)

    @property
    def facet_tags(self) -> MeshTags:
        """The tags of the facets of `mesh`, also for a model of another mesh than the problem's.

        Examples:
            >>> problem.solve(radius=2).facet_tags.dim
            1
        """
        return self._operator.layout.domain.own_facet_tags

    @functools.cached_property
    def velocity(self) -> fem.Function:
        """The velocity u."""
        return self._function("velocity", self._variable("velocity"), (self._operator.cell.dim,))

    @functools.cached_property
    def postprocessed_velocity(self) -> fem.Function:
        """The velocity u* of degree k + 1, which converges one order faster than u does.

        Examples:
            >>> problem.solve(radius=2).postprocessed_velocity.ufl_shape
            (2,)
        """
        operator, dim = self._operator, self._operator.cell.dim
        arguments = operator.layout, operator.viscosity, self._point, self._state
        cell = stokes_cell(dim, operator.cell.degree + 1, operator.cell.axisymmetric)
        coefficients = postprocessed_velocity(*arguments)
        return self._function("postprocessed_velocity", coefficients, (dim,), cell)

    @functools.cached_property
    def pressure(self) -> fem.Function:
        """The pressure p."""
        return self._function("pressure", self._variable("pressure"), ())

    @functools.cached_property
    def mixed(self) -> fem.Function:
        """The mixed variable L_ij = -ν ∂u_i/∂x_j, which converges as fast as u does."""
        dim = self._operator.cell.dim
        return self._function("mixed", self._variable("mixed")[:, : dim * dim], (dim, dim))

    @functools.cached_property
    def trace(self) -> fem.Function:
        """The trace û, on the mesh of all facets."""
        operator, cell = self._operator, self._operator.cell
        scalars = TraceSpace(self.mesh, operator.layout.domain, cell).space
        element = basix.ufl.blocked_element(cell.trace_element, (cell.dim,))
        function = fem.Function(fem.functionspace(scalars.mesh, element), name="trace")
        dofs = operator.forms.trace_dofs[operator.layout.order]
        set_trace(function, dofs, cell.by_facet(cell.by_cell(self._state)).mT)
        return function

    def _variable(self, name: str) -> Array:
        cell, state = self._operator.cell, self._operator.with_true_stress(self._state, self._point)
        return cell.named(cell.by_cell(state))[name]

    def _function(
        self,
        name: str,
        coefficients: Array,
        shape: tuple[int, ...],
        cell: ReferenceCell | None = None,
    ) -> fem.Function:
        cell = cell or self._operator.cell
        element = cell.nodal_element
        element = basix.ufl.blocked_element(element, shape) if shape else element
        function = fem.Function(fem.functionspace(self.mesh, element), name=name)
        dofs = function.function_space.dofmap.list[self._operator.layout.order]
        nodal = function.x.array.reshape(-1, coefficients.shape[1])
        nodal[dofs] = cell.values(cell.lattice) @ coefficients.mT
        function.x.scatter_forward()
        return function


def set_trace(function: fem.Function, dofs: Array, values: Array) -> None:
    """Give a Function on the facets the `values` that the cells have at its `dofs`. Collective."""
    # A facet's owner need not own either of its cells, so the copies are summed and averaged.
    copies = fem.Function(function.function_space)
    for each, nodal in (function, values), (copies, 1.0):
        each.x.array.reshape(-1, values.shape[-1])[dofs] = nodal
        each.x.scatter_reverse(la.InsertMode.add)
        each.x.scatter_forward()
    function.x.array[:] /= copies.x.array.clip(min=1)
