"""Shapes, sweeps and modes for ParaView. Every function is collective, and rank 0 writes."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.body_names import MOTION
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.files import PathLike, as_path, replacing
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered, opened_on_root
from dolfinx_hdgpgd.model.probing import cauchy_stress
from dolfinx_hdgpgd.model.rates import shown_rates
from dolfinx_hdgpgd.view import vtk_files


class _LagrangeGrid:
    """VTK cells whose order is high enough to hold the shape and the fields exactly."""

    def __init__(self, data: ModelData) -> None:
        self._shapes = shapes = data.shapes
        degree = data.modes.degree
        nodes = vtk_files.cell_nodes(shapes.dim, max(shapes.order, degree))
        # VTK counts a left-handed cell's volume as negative, so those take mirrored nodes.
        self._mirrored = simplex.orientations(shapes.nodes[0], shapes.order) < 0
        both = np.array([nodes, nodes[:, ::-1]])
        self._geometry = simplex.lagrange_basis(shapes.order, both)[0]
        self._basis = simplex.legendre(degree, both)[0]

    def positions(self, nodes: Array) -> Array:
        """The positions of VTK's nodes in cells with these `nodes`, on rank 0."""
        return self._at_nodes(self._geometry, nodes)

    def values(self, field: Array) -> Array:
        """On rank 0, a field (cells, components, basis) as (points, components)."""
        return self._at_nodes(self._basis, field.swapaxes(1, 2)).reshape(-1, field.shape[1])

    def write(
        self,
        path: Path,
        positions: Array,
        arrays: Iterable[tuple[str, Array]],
        numbers: Mapping[str, float],
    ) -> None:
        """Write a `.vtu` file. `arrays` may gather each as it is asked for."""
        with opened_on_root(self._shapes.comm, replacing(path)) as run:
            run(vtk_files.start_grid, positions, numbers)
            for name, values in arrays:
                run(vtk_files.add_array, name, values)
            run(vtk_files.end_grid)

    def _at_nodes(self, tables: Array, coefficients: Array) -> Array:
        values = tables[0] @ coefficients
        values[self._mirrored] = tables[1] @ coefficients[self._mirrored]
        return gathered(self._shapes, values)


def write_shapes(data: ModelData, path: PathLike, parameters: Mapping[str, ArrayLike]) -> None:
    """Write one shape to a `.vtu` file, or a sweep to a `.pvd` file and numbered `.vtu` files."""
    comm = data.shapes.comm
    with collective(comm):
        target = _checked_path(path, ".vtu", ".pvd")
        points, _ = data.box.points(parameters)
        if not len(points):
            raise HDGPGDError("There is no shape to export. Give each parameter a value.")
        if len(points) > 1 and target.suffix == ".vtu":
            raise HDGPGDError(f"A .vtu file holds one shape. For these {len(points)}, name a .pvd.")
    require_same(comm, "parameter values or file types", points, np.array(target.suffix == ".vtu"))
    grid = _LagrangeGrid(data)
    if target.suffix == ".vtu":
        _write_shape(data, grid, target, points[0])
        return
    names = [f"{target.stem}_{index:04}.vtu" for index in range(len(points))]
    for name, point in zip(names, points, strict=True):
        _write_shape(data, grid, target.with_name(name), point)
    with opened_on_root(comm, replacing(target)) as run:
        run(vtk_files.write_collection, _times(points), names)


def write_modes(data: ModelData, path: PathLike) -> None:
    """Write the modes of velocity and pressure on the reference shape, one at a time."""
    shapes, modes = data.shapes, data.modes
    with collective(shapes.comm):
        target = _checked_path(path, ".vtu")
    grid, digits = _LagrangeGrid(data), len(str(modes.count))

    def arrays() -> Iterable[tuple[str, Array]]:
        for name in ("velocity", "pressure"):
            for index in range(modes.count):
                values = grid.values(modes.mode(name, index))
                padded = simplex.in_space(values) if name == "velocity" else values
                yield f"{name}_{index + 1:0{digits}}", padded

    grid.write(target, grid.positions(shapes.nodes[0]), arrays(), {})


def _write_shape(data: ModelData, grid: _LagrangeGrid, path: Path, point: Array) -> None:
    shapes, modes = data.shapes, data.modes
    dim = shapes.dim
    velocity, pressure, mixed = (
        grid.values(modes.combine(name, data.weights(name, point[None])[0]))
        for name in ("velocity", "pressure", "mixed")
    )
    stress = -pressure[..., None] * np.eye(3)
    stress[:, :dim, :dim] = cauchy_stress(pressure[:, 0], mixed, dim)
    if shapes.axisymmetric:
        stress[:, 2, 2] -= 2 * mixed[:, -1]  # the hoop stress
    positions = grid.positions(shapes.deformed(point))
    displacement = positions - grid.positions(shapes.nodes[0])
    arrays = {
        "velocity": simplex.in_space(velocity),
        "pressure": pressure,
        "stress": stress.reshape(-1, 9),
        "displacement": simplex.in_space(displacement.reshape(-1, dim)),
    }
    values = data.box.values(point)
    numbers = {f"parameter {name}": value for name, value in values.items()}
    numbers |= {f"output {name}": each(point[None]).item() for name, each in data.outputs.items()}
    numbers |= {f"rate {name}": rate for name, rate in shown_rates(data).items()}
    if data.bodies:
        numbers |= _body_motions(data.bodies, point)
    grid.write(path, positions, arrays.items(), numbers)


def _body_motions(bodies: Bodies, point: Array) -> dict[str, float]:
    """Each body's velocity at the origin, and its spin."""
    weights = bodies.values(MOTION, point[None])[0, : len(bodies.motions)]
    motions = np.array(bodies.motions)
    numbers: dict[str, float] = {}
    for body, (name, pivot) in enumerate(zip(bodies.names, bodies.pivots, strict=True)):
        velocity, spin = np.split((weights * np.equal(bodies.owners, body)) @ motions, 2)
        for kind, vector in (("velocity", velocity - np.cross(spin, pivot)), ("spin", spin)):
            numbers |= {
                f"body {name} {kind} {axis}": x for axis, x in zip("xyz", vector, strict=True)
            }
    return numbers


def _times(points: Array) -> Array:
    """The swept parameter's values, if just one varies and it rises. Otherwise 0, 1, 2, ..."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    if varying.shape[1] == 1 and (np.diff(varying[:, 0]) > 0).all():
        return varying[:, 0]
    return np.arange(len(points))


def _checked_path(path: PathLike, *suffixes: str) -> Path:
    target = as_path(path)
    if target.suffix not in suffixes:
        raise HDGPGDError(f"Cannot export to {path}. End its name in {' or '.join(suffixes)}.")
    return target
