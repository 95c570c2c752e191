"""The generalised solution: the flow, and its outputs, for every shape in a range."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name, whole_number
from dolfinx_hdgpgd.model import storage, summary
from dolfinx_hdgpgd.model.distribution import fetched
from dolfinx_hdgpgd.model.files import PathLike
from dolfinx_hdgpgd.model.parts import VARIABLES, Modes, Shapes
from dolfinx_hdgpgd.model.probing import Prober, cauchy_stress
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.model.response import Response
from dolfinx_hdgpgd.model.stored_modes import StoredModes
from dolfinx_hdgpgd.model.truncation import truncated_report
from dolfinx_hdgpgd.parallel import Array, Serial, collective, require_same, total
from dolfinx_hdgpgd.separated import statistics
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.parameters import Box, Parameter
from dolfinx_hdgpgd.view import export
from dolfinx_hdgpgd.view.explorer.page import write_page


class Model:
    """The flow and its outputs for every value of the parameters, from `solve_pgd` or `load`.

    Parameter values are keyword arguments, and one outside its range is an error. Queries of
    outputs never communicate. On a model that `solve_pgd` has spread over several ranks, whatever
    needs the fields is collective: every rank makes the same call, and gets the same answer.

    Attributes:
        viscosity: The viscosity ν.
        report: How the model was built, and its estimated errors.
        provenance: When, and with which versions of the software, it was built.
    """

    def __init__(
        self,
        *,
        box: Box,
        shapes: Shapes | Callable[[], Shapes],
        modes: Modes | StoredModes | Callable[[], StoredModes],
        outputs: Mapping[str, Separated],
        viscosity: float,
        report: Report,
        provenance: Mapping[str, str],
        fingerprint: Mapping[str, list[float]] | None = None,
    ) -> None:
        self.viscosity, self.report, self.provenance = float(viscosity), report, dict(provenance)
        self._box, self._fingerprint = box, dict(fingerprint or {})
        self._outputs = {name: Response(function) for name, function in outputs.items()}
        self._given_shapes, self._given_modes = shapes, modes
        if isinstance(shapes, Shapes):  # now, so that printing the model is not collective
            self._cell_count = int(total(shapes.comm, len(shapes.cell_ids)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, with their ranges."""
        return self._box.parameters

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self._outputs)

    def output(self, name: str, /, **parameters: ArrayLike) -> Any:
        """An output: a float, or an array if any of the values is one. Arrays broadcast."""
        return self._evaluate([self._response(name)], parameters)[0]

    def gradient(self, name: str, /, **parameters: ArrayLike) -> dict[str, Any]:
        """The exact derivatives of `output`, by parameter name."""
        response, names = self._response(name), self._box.names
        slopes = [response.derivative(axis) for axis in range(len(names))]
        return dict(zip(names, self._evaluate(slopes, parameters), strict=True))

    def hessian(self, name: str, /, **parameters: ArrayLike) -> dict[str, dict[str, Any]]:
        """The exact second derivatives of `output`, as `hessian[first name][second name]`."""
        response, names = self._response(name), self._box.names
        pairs = [(i, j) for i in range(len(names)) for j in range(i + 1)]
        curvatures = [response.derivative(i).derivative(j) for i, j in pairs]
        entries = dict(zip(pairs, self._evaluate(curvatures, parameters), strict=True))
        return {
            row: {column: entries[max(i, j), min(i, j)] for j, column in enumerate(names)}
            for i, row in enumerate(names)
        }

    def moments(self, name: str, /) -> statistics.Moments:
        """An output's `mean`, `variance` and `std`, for independent and uniform parameters."""
        return statistics.moments(self._response(name).function)

    def sobol(self, name: str, /) -> statistics.Sobol:
        """An output's `first_order` and `total` Sobol indices, each by parameter name."""
        return statistics.sobol(self._response(name).function, self._box.names)

    def probe(self, points: ArrayLike, /, **parameters: float) -> tuple[Array, Array]:
        """The velocity and the pressure at physical points of one shape.

        Args:
            points: (n, dim), or any shape that ends in dim.
            **parameters: One number for each parameter.

        Returns:
            The velocity (n, dim) and the pressure (n,), which are NaN outside the fluid.
        """
        values = self._prober.values(("velocity", "pressure"), points, parameters)
        return values[..., :-1], values[..., -1]

    def stress(self, points: ArrayLike, /, **parameters: float) -> Array:
        """The Cauchy stress -p I + ν (∇u + ∇uᵀ), (n, dim, dim), at points as in `probe`."""
        values = self._prober.values(("pressure", "mixed"), points, parameters)
        return cauchy_stress(values[..., 0], values[..., 1:], self._shapes.dim)

    def sensitivity(
        self, points: ArrayLike, /, **parameters: float
    ) -> dict[str, tuple[Array, Array]]:
        """The derivatives of `probe` by parameter name: the points stay fixed in space."""
        return self._prober.sensitivities(points, parameters, moving=False)

    def material_sensitivity(
        self, points: ArrayLike, /, **parameters: float
    ) -> dict[str, tuple[Array, Array]]:
        """Like `sensitivity`, but the points move with the mapping: one on a wall stays on it."""
        return self._prober.sensitivities(points, parameters, moving=True)

    def truncate(self, modes: int) -> "Model":
        """A smaller model, whose fields have only the first `modes` modes.

        Its report adds the measured loss to the errors of the fields. The outputs are stored
        apart from the modes, and stay as they are.
        """
        with collective(self._shapes.comm):
            count = whole_number("The number of modes", modes, most=self._modes.count)
        require_same(self._shapes.comm, "numbers of modes", np.array(count))
        if count == self._modes.count:
            return self
        return Model(
            box=self._box,
            shapes=self._shapes,
            modes=self._modes.first(count),
            outputs={name: each.function for name, each in self._outputs.items()},
            viscosity=self.viscosity,
            report=truncated_report(self.report, self._box, self._shapes, self._modes, count),
            provenance=self.provenance,
            fingerprint=self._fingerprint,
        )

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file for `load`. A file already there stays whole until it is replaced."""
        storage.write_model(self, path)

    def export(self, path: PathLike, /, **parameters: ArrayLike) -> None:
        """Write the deformed shape and its flow for ParaView, as high-order VTK cells.

        Args:
            path: A `.vtu` file for one shape, or a `.pvd` file for a sweep, whose shapes go into
                numbered `.vtu` files beside it.
            **parameters: A number for each parameter. In a sweep they are arrays, which broadcast.
        """
        export.write_shapes(self, path, parameters)

    def export_modes(self, path: PathLike) -> None:
        """Write the spatial modes on the reference shape to a `.vtu` file for ParaView."""
        export.write_modes(self, path)

    def export_explorer(self, path: PathLike, title: str = "Stokes flow") -> None:
        """Write a web page with a slider for each parameter. It needs no server or network."""
        write_page(self, path, title)

    def __getstate__(self) -> dict[str, Any]:
        """For optimisers that send the model to worker processes."""
        state = {name: v for name, v in vars(self).items() if name not in ("_shapes", "_prober")}
        if isinstance(self._given_shapes, Shapes):
            if self._given_shapes.comm.size > 1:
                raise HDGPGDError(
                    "This model is spread over ranks. Save it, and copy a loaded one."
                )
            state["_given_shapes"] = replace(self._given_shapes, comm=Serial())
        return state

    def __repr__(self) -> str:
        return summary.as_text(summary.describe_flow(self), summary.sections(self))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.describe_flow(self), summary.sections(self))

    @functools.cached_property
    def _shapes(self) -> Shapes:
        return self._given_shapes() if callable(self._given_shapes) else self._given_shapes

    @functools.cached_property
    def _modes(self) -> Modes | StoredModes:
        return self._given_modes() if callable(self._given_modes) else self._given_modes

    @functools.cached_property
    def _cell_count(self) -> int:
        return len(self._shapes.cell_ids)

    @functools.cached_property
    def _prober(self) -> Prober:
        return Prober(self._box, self._shapes, self._modes)

    def _response(self, name: str) -> Response:
        if not isinstance(name, str) or name not in self._outputs:
            raise unknown_name("output", name, self._outputs)
        return self._outputs[name]

    def _evaluate(self, responses: list[Response], values: Mapping[str, Any]) -> list[Any]:
        # An optimiser asks for one point at a time, and checking arrays would be most of the cost.
        point = [
            float(value)
            for each in self._box.parameters
            if isinstance(value := values.get(each.name), float) or type(value) is int
            if each.lower <= value <= each.upper
        ]
        if not len(point) == len(values) == len(self._box.parameters):
            points, shape = self._box.points(values)
            if shape:
                return [response(points).reshape(shape) for response in responses]
            point = points[0].tolist()
        return [response.at(point) for response in responses]

    def _reference_nodes(self, cell_ids: Array) -> tuple[int, Array, Separated, int]:
        """The order, `Shapes.nodes` of the given cells, the factors, and the number of cells."""
        shapes = self._shapes
        (nodes,) = fetched(shapes, [shapes.nodes.swapaxes(0, 1)], self._known_cells(cell_ids))
        return shapes.order, nodes.swapaxes(0, 1), shapes.factors, self._cell_count

    def _fields(self, point: Array, cell_ids: Array) -> tuple[int, dict[str, Array]]:
        """The degree, and each variable at `point` in given cells, (cells, components, basis)."""
        modes, ids = self._modes, self._known_cells(cell_ids)
        require_same(self._shapes.comm, "parameter values", point)
        weights = modes.coefficients(point[None])[0]
        if isinstance(modes, StoredModes):
            fields = [modes.part(ids).combine(name, weights) for name in VARIABLES]
        else:
            fields = fetched(
                self._shapes, [modes.combine(name, weights) for name in VARIABLES], ids
            )
        return modes.degree, dict(zip(VARIABLES, fields, strict=True))

    def _known_cells(self, cell_ids: Array) -> Array:
        ids = np.asarray(cell_ids, np.int64)
        with collective(self._shapes.comm):
            if len(ids) and (ids.min() < 0 or ids.max() >= self._cell_count):
                raise HDGPGDError(
                    f"The model was built on another mesh, of {self._cell_count} cells. "
                    "Use the mesh that it was built on, or run solve_pgd on this one."
                )
        return ids


def load(path: PathLike) -> Model:
    """Open a file from `Model.save`. This needs no DOLFINx, PETSc or MPI.

    The mesh and the modes are read when a query first needs them. Under MPI, each rank that
    calls this gets a serial model of its own.

    Raises:
        HDGPGDError: If the file is missing, damaged, not a model, or of a newer format.
    """
    return Model(**storage.read_parts(path))
