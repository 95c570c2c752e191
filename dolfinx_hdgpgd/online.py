"""The generalised solution: the flow, and its outputs, for every shape in a range."""

import functools
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.core.errors import unknown_name, whole_number
from dolfinx_hdgpgd.core.files import PathLike
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model import storage, summary
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.paths import Path
from dolfinx_hdgpgd.model.probing import Prober, cauchy_stress
from dolfinx_hdgpgd.model.rates import bodies_of, checked_at_rates, refuse_partial_model
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.model.response import Response
from dolfinx_hdgpgd.model.shear import ShearDistribution, wall_shear
from dolfinx_hdgpgd.model.stroke import Stroke, stroke
from dolfinx_hdgpgd.model.truncation import truncated
from dolfinx_hdgpgd.model.units import Units
from dolfinx_hdgpgd.parametric import statistics
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.view import export
from dolfinx_hdgpgd.view.explorer.page import write_page
from dolfinx_hdgpgd.view.framing import Window
from dolfinx_hdgpgd.view.tiling import Tiles


class Model:
    """The flow and its outputs for every value of the parameters, from `solve_pgd` or `load`.

    Parameter values are keyword arguments, and one outside its range is an error. Queries of
    outputs never communicate. On a model that `solve_pgd` has spread over several ranks, whatever
    needs the fields is collective: every rank makes the same call, and gets the same answer.

    Attributes:
        data: Its contents, for the rest of the package. Their layout is not a stable interface.

    Examples:
        >>> model.outputs
        ('torque',)
        >>> [each.name for each in model.parameters]
        ['radius']
    """

    def __init__(self, data: ModelData) -> None:
        self.data = data
        self._responses = {name: Response(function) for name, function in data.outputs.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, with their ranges."""
        return self.data.box.parameters

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self.data.outputs)

    @property
    def viscosity(self) -> float | Callable[..., Any]:
        """The viscosity ν: a number, or if it varies, a function that takes values as `output`."""
        reference, ratio = self.data.viscosity, self.data.viscosity_ratio
        if ratio is None:
            return reference
        response = Response(ratio.with_weights(reference * ratio.weights))
        return lambda **parameters: self._evaluate([response], parameters)[0]

    @property
    def report(self) -> Report:
        """How the model was built, and its estimated errors."""
        return self.data.report

    @property
    def provenance(self) -> dict[str, str]:
        """When, and with which software, the model was built. Entries that you add are saved."""
        return self.data.provenance

    @provenance.setter
    def provenance(self, entries: Mapping[str, str]) -> None:
        self.data.provenance = dict(entries)

    @property
    def units(self) -> MutableMapping[str, str]:
        """The units that the plots and the explorer show. They are saved, and convert nothing.

        The keys are "length", "velocity", "pressure" (which serves for all stresses), and the names
        of parameters and outputs.

        Raises:
            HDGPGDError: If a key is none of those, or a unit is not text.

        Examples:
            >>> small = model.truncate(1)
            >>> small.units = {"length": "mm", "radius": "mm"}
            >>> small.units["torque"] = "µN"
        """
        return Units(self.data)

    @units.setter
    def units(self, units: Mapping[str, str]) -> None:
        Units(self.data).assign(units)

    def output(self, name: str, /, **parameters: ArrayLike) -> Any:
        """An output: a float, or an array if any of the values is one. Arrays broadcast.

        Raises:
            HDGPGDError: If there is no such output, or a parameter is missing, unknown or outside
                its range.

        Examples:
            >>> torque = model.output("torque", radius=2.0)
            >>> model.output("torque", radius=np.linspace(1, 3, 5)).shape
            (5,)
        """
        return self._evaluate([self._response(name)], parameters)[0]

    def gradient(self, name: str, /, **parameters: ArrayLike) -> dict[str, Any]:
        """The exact derivatives of `output`, by parameter name.

        Raises:
            HDGPGDError: If there is no such output, or a parameter is missing, unknown or outside
                its range.

        Examples:
            >>> slope = model.gradient("torque", radius=2.0)["radius"]
            >>> below, above = model.output("torque", radius=[1.999, 2.001])
            >>> bool(np.isclose(slope, (above - below) / 0.002, rtol=1e-4))
            True
        """
        response, names = self._response(name), self.data.box.names
        slopes = [response.derivative(axis) for axis in range(len(names))]
        return dict(zip(names, self._evaluate(slopes, parameters), strict=True))

    def hessian(self, name: str, /, **parameters: ArrayLike) -> dict[str, dict[str, Any]]:
        """The exact second derivatives of `output`, as `hessian[first name][second name]`.

        Raises:
            HDGPGDError: If there is no such output, or a parameter is missing, unknown or outside
                its range.

        Examples:
            >>> curvature = model.hessian("torque", radius=2.0)["radius"]["radius"]
        """
        response, names = self._response(name), self.data.box.names
        pairs = [(i, j) for i in range(len(names)) for j in range(i + 1)]
        curvatures = [response.derivative(i).derivative(j) for i, j in pairs]
        entries = dict(zip(pairs, self._evaluate(curvatures, parameters), strict=True))
        return {
            row: {column: entries[max(i, j), min(i, j)] for j, column in enumerate(names)}
            for i, row in enumerate(names)
        }

    def moments(self, name: str, /) -> statistics.Moments:
        """An output's `mean`, `variance` and `std`, for independent and uniform parameters.

        They are exact, or sampled if the output has no explicit form: see their `standard_errors`.

        Raises:
            HDGPGDError: If there is no such output.

        Examples:
            >>> mean, variance, std = model.moments("torque")
        """
        refuse_partial_model(self.data)
        return self._response(name).moments(self.data.box)

    def sobol(self, name: str, /) -> statistics.Sobol:
        """An output's `first_order` and `total` Sobol indices, each by parameter name.

        They are exact, or sampled if the output has no explicit form: see their `standard_errors`.

        Raises:
            HDGPGDError: If there is no such output.

        Examples:
            >>> round(model.sobol("torque").total["radius"], 6)  # the only parameter
            1.0
        """
        refuse_partial_model(self.data)
        return self._response(name).sobol(self.data.box)

    def probe(self, points: ArrayLike, /, **parameters: float) -> tuple[Array, Array]:
        """The velocity and the pressure at physical points of one shape.

        Args:
            points: (n, dim), or any shape that ends in dim.
            **parameters: One number for each parameter.

        Returns:
            The velocity (n, dim) and the pressure (n,), which are NaN outside the fluid.

        Raises:
            HDGPGDError: If the points have the wrong shape, or a parameter is missing, unknown or
                outside its range.

        Examples:
            >>> velocity, pressure = model.probe([[4.0, 0.0], [0.0, 0.0]], radius=2.0)
            >>> np.isnan(pressure).tolist()  # the second point is inside the inner cylinder
            [False, True]
        """
        values = self._prober.values(("velocity", "pressure"), points, parameters)
        return values[..., :-1], values[..., -1]

    def stress(self, points: ArrayLike, /, **parameters: float) -> Array:
        """The Cauchy stress -p I + ν (∇u + ∇uᵀ), (n, dim, dim), at points as in `probe`.

        Raises:
            HDGPGDError: If the points have the wrong shape, or a parameter is missing, unknown or
                outside its range.

        Examples:
            >>> model.stress([[4.0, 0.0]], radius=2.0).shape
            (1, 2, 2)
        """
        values = self._prober.values(("pressure", "mixed"), points, parameters)
        return cauchy_stress(values[..., 0], values[..., 1:], self.data.shapes.dim)

    def wall_shear(self, boundary: str | int | tuple, /, **parameters: float) -> ShearDistribution:
        """The shear stress that the fluid exerts on a boundary, or on a tuple of them.

        Returns:
            Its `vectors` and their `magnitude` at `points`, the `peak` magnitude with its
            `peak_point`, and the `mean` magnitude over the area. In 2D the points are in order
            along each `piece`, with their `arc_length`.

        Raises:
            HDGPGDError: If there is no such boundary, or it is the axis, or a parameter is missing,
                unknown or outside its range.

        Examples:
            >>> shear = model.wall_shear("inner", radius=2.0)
            >>> round(float(np.linalg.norm(shear.peak_point)), 2)
            2.0
        """
        return wall_shear(self.data, boundary, parameters)

    def sensitivity(
        self, points: ArrayLike, /, **parameters: float
    ) -> dict[str, tuple[Array, Array]]:
        """The derivatives of `probe` by parameter name: the points stay fixed in space.

        Raises:
            HDGPGDError: If the points have the wrong shape, or a parameter is missing, unknown or
                outside its range.

        Examples:
            >>> du, dp = model.sensitivity([[4.0, 0.0]], radius=2.0)["radius"]
            >>> du.shape, dp.shape
            ((1, 2), (1,))
        """
        return self._prober.sensitivities(points, parameters, moving=False)

    def material_sensitivity(
        self, points: ArrayLike, /, **parameters: float
    ) -> dict[str, tuple[Array, Array]]:
        """The derivatives of `probe` by parameter name, at points that move with the mapping.

        A point on a wall stays on it, unlike in `sensitivity`.

        Raises:
            HDGPGDError: If the points have the wrong shape, or a parameter is missing, unknown or
                outside its range.

        Examples:
            >>> du, dp = model.material_sensitivity([[2.0, 0.0]], radius=2.0)["radius"]
        """
        return self._prober.sensitivities(points, parameters, moving=True)

    @property
    def rigid_motions(self) -> list[tuple[str, str]]:
        """The rows of `resistance`: a body's name, and a motion such as "along x" or "about z".

        Examples:
            >>> model.rigid_motions  # it has no free body
            []
        """
        return self.data.bodies.labels() if self.data.bodies else []

    def resistance(self, /, **parameters: ArrayLike) -> Array:
        """The matrix R of the free bodies, (..., n, n): rigid motions q meet the forces -R q.

        Its rows are `rigid_motions`. Spins and torques are about the centroid of each surface.

        Raises:
            HDGPGDError: If there is no free body, or a parameter is missing, unknown or outside
                its range.

        Examples:
            >>> sides = {"inner": hp.FreeBody(), "outer": hp.NoSlip()}
            >>> free = hp.StokesProblem(mesh, problem.mapping, boundaries=sides)
            >>> free = hp.solve_pgd(free, tol=None, mesh_errors=False, progress=False)
            >>> free.rigid_motions[2], round(free.resistance(radius=2)[2, 2].item())
            (('inner', 'about z'), 60)
        """
        points, shape = self.data.box.points(parameters)
        matrices = bodies_of(self.data).resistance(points)
        return matrices.reshape(*shape, *matrices.shape[1:])

    def mobility(self, /, **parameters: ArrayLike) -> Array:
        """The inverse of `resistance`: the rigid motions that unit forces and torques cause.

        Raises:
            HDGPGDError: If there is no free body, or a parameter is missing, unknown or outside
                its range.

        Examples:
            >>> sides = {"inner": hp.FreeBody(), "outer": hp.NoSlip()}
            >>> free = hp.StokesProblem(mesh, problem.mapping, boundaries=sides)
            >>> free = hp.solve_pgd(free, tol=None, mesh_errors=False, progress=False)
            >>> u, v, spin = free.mobility(radius=2) @ [0, -1, 0]  # under a unit weight
            >>> bool(v < 0)
            True
        """
        return np.linalg.inv(self.resistance(**parameters))

    def at_rates(self, /, **rates: float) -> "Model":
        """The model of a deforming body whose parameters change at these rates. Others are zero.

        This model itself is the one in which they are all zero. The result shares its modes, and
        answers every query, but for the shapes on which the volume of enclosed fluid would change.

        Raises:
            HDGPGDError: If no body is deforming, one of these parameters moves other walls, or the
                rates change the volume of enclosed fluid on every shape.

        Examples:
            >>> moving = {"head": hp.motions.translate("reach", 0)}
            >>> spheres = hp.read_mesh("meshes/two_spheres.geo", size_factor=2)
            >>> reach = [hp.Parameter("reach", 0, 1)]
            >>> mapping = hp.Mapping.from_boundaries(spheres, reach, moving, ["axis"])
            >>> sides = {("head", "tail"): hp.FreeBody(deforming=True)}
            >>> sides |= {"far": hp.NoSlip(), "axis": hp.Axis()}
            >>> pair = hp.StokesProblem(spheres, mapping, boundaries=sides, axisymmetric=True)
            >>> pair = hp.solve_pgd(pair, tol=None, mesh_errors=False, progress=False)
            >>> velocity, _ = pair.at_rates(reach=2).probe([[-2, 1], [2, 1]], reach=0)
            >>> velocity[:, 0].round(1).tolist()  # like spheres part evenly
            [-1.0, 1.0]
        """
        return Model(checked_at_rates(self.data, rates))

    def stroke(self, path: Path, /, period: float = 1.0) -> Stroke:
        """Where a deforming body swims, and at what cost, as its parameters follow a path.

        Args:
            path: For each parameter, a number or the corners of a polygon, whose sides take equal
                times. Or for each a number or a function of time. Or one function of time that
                returns all of them by name.
            period: The time that it takes, from 0.

        Raises:
            HDGPGDError: If there is not just one deforming body, or the path leaves the ranges,
                jumps, moves other walls, or changes the volume of enclosed fluid.

        Examples:
            >>> moving = {"head": hp.motions.translate("reach", 0)}
            >>> spheres = hp.read_mesh("meshes/two_spheres.geo", size_factor=2)
            >>> reach = [hp.Parameter("reach", 0, 1)]
            >>> mapping = hp.Mapping.from_boundaries(spheres, reach, moving, ["axis"])
            >>> sides = {("head", "tail"): hp.FreeBody(deforming=True)}
            >>> sides |= {"far": hp.NoSlip(), "axis": hp.Axis()}
            >>> pair = hp.StokesProblem(spheres, mapping, boundaries=sides, axisymmetric=True)
            >>> pair = hp.solve_pgd(pair, tol=None, mesh_errors=False, progress=False)
            >>> pair.stroke({"reach": [0, 1]}).displacement.round(2).tolist()  # the tail recoils
            [-0.5, 0.0]
        """
        return stroke(self.data, path, period)

    def truncate(self, modes: int) -> "Model":
        """A smaller model, whose fields have only the first `modes` modes.

        Its report adds the measured loss to the errors of the fields. The outputs are stored
        apart from the modes, and stay as they are.

        Raises:
            HDGPGDError: If `modes` is not a whole number from 1 to the model's own count.

        Examples:
            >>> model.truncate(1).report.modes
            1
        """
        with collective(self.data.shapes.comm):
            most = self.data.modes.count - self.data.static_modes
            count = whole_number("The number of modes", modes, most=most)
        require_same(self.data.shapes.comm, "numbers of modes", np.array(count))
        return self if count == most else Model(truncated(self.data, count))

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file for `load`. A file already there stays whole until it is replaced.

        Raises:
            HDGPGDError: If the file cannot be written.

        Examples:
            >>> model.save("couette.h5")
        """
        storage.write_model(self.data, path)

    def export(self, path: PathLike, /, **parameters: ArrayLike) -> None:
        """Write the deformed shape and its flow for ParaView, as high-order VTK cells.

        Args:
            path: A `.vtu` file for one shape, or a `.pvd` file for a sweep, whose shapes go into
                numbered `.vtu` files beside it.
            **parameters: A number for each parameter. In a sweep they are arrays, which broadcast.

        Raises:
            HDGPGDError: If the suffix does not suit the number of shapes, a file cannot be written,
                or a parameter is missing, unknown or outside its range.

        Examples:
            >>> model.export("flow.vtu", radius=2.0)
            >>> model.export("sweep.pvd", radius=[1.0, 3.0])
        """
        export.write_shapes(self.data, path, parameters)

    def export_modes(self, path: PathLike) -> None:
        """Write the spatial modes on the reference shape to a `.vtu` file for ParaView.

        Raises:
            HDGPGDError: If the name does not end in `.vtu`, or the file cannot be written.

        Examples:
            >>> model.export_modes("modes.vtu")
        """
        export.write_modes(self.data, path)

    def export_explorer(
        self,
        path: PathLike,
        title: str = "Stokes flow",
        *,
        window: Window = None,
        tiles: Tiles = 1,
        stroke: Stroke | Path | None = None,
    ) -> None:
        """Write a web page with a slider for each parameter. It needs no server or network.

        Args:
            path: The file.
            title: The page's heading.
            window: The part that it shows at first, as in `plot.field`. In 3D it is in x and y.
            tiles: The copies of a periodic cell that it shows at first, as in `plot.field`.
            stroke: One for a swimmer to play: a result of `stroke`, or a path for it.

        Raises:
            HDGPGDError: If an argument is not valid, or the file cannot be written.

        Examples:
            >>> model.export_explorer("couette.html", title="Couette flow")
        """
        refuse_partial_model(self.data)
        write_page(self.data, path, title, window, tiles, stroke)

    def __reduce__(self) -> tuple[type, tuple[ModelData]]:
        """A copy for a worker process takes the data, and none of the caches."""
        return type(self), (self.data,)

    def __repr__(self) -> str:
        return summary.as_text(summary.describe_flow(self.data), summary.sections(self.data))

    def _repr_html_(self) -> str:
        return summary.as_html(summary.describe_flow(self.data), summary.sections(self.data))

    @functools.cached_property
    def _prober(self) -> Prober:
        return Prober(self.data)

    def _response(self, name: str) -> Response:
        if not isinstance(name, str) or name not in self._responses:
            raise unknown_name("output", name, self._responses)
        return self._responses[name]

    def _evaluate(self, responses: list[Response], values: Mapping[str, Any]) -> list[Any]:
        # An optimiser asks for one point at a time, and checking arrays would be most of the cost.
        point = [
            float(value)
            for each in self.data.box.parameters
            if isinstance(value := values.get(each.name), float) or type(value) is int
            if each.lower <= value <= each.upper
        ]
        is_plain = type(self.data.box) is Box  # any other has checks of its own
        if not (is_plain and len(point) == len(values) == len(self.data.box.parameters)):
            points, shape = self.data.box.points(values)
            if shape:
                return [response(points).reshape(shape) for response in responses]
            point = points[0].tolist()
        return [response.at(point) for response in responses]


def load(path: PathLike) -> Model:
    """Open a file from `Model.save`. This needs no DOLFINx, PETSc or MPI.

    The mesh and the modes are read when a query first needs them. Under MPI, each rank that
    calls this gets a serial model of its own.

    Raises:
        HDGPGDError: If the file is missing, damaged, not a model, or of a newer format.

    Examples:
        >>> model.save("couette.h5")
        >>> hp.load("couette.h5").output("torque", radius=2) == model.output("torque", radius=2)
        True
    """
    return Model(storage.read_model(path))
