"""Where each part of a model lies in its file. docs/file-format.md describes the layout."""

import functools
import math
from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from typing import Any, get_args, get_type_hints

import numpy as np

from dolfinx_hdgpgd.core.body_names import SWELLING
from dolfinx_hdgpgd.core.files import PathLike
from dolfinx_hdgpgd.core.parallel import Array, Serial
from dolfinx_hdgpgd.model.archive import Archive, Writer, writing
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered, opened_on_root, whole_mesh
from dolfinx_hdgpgd.model.enclosures import Enclosures
from dolfinx_hdgpgd.model.old_enclosures import old_enclosures
from dolfinx_hdgpgd.model.parts import VARIABLES, Shapes, StoredModes
from dolfinx_hdgpgd.model.report import Report
from dolfinx_hdgpgd.parametric.online_rom import OnlineROM, ParametricFunction, ROMFunction
from dolfinx_hdgpgd.parametric.parameters import Box, Parameter
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.parametric.space import ParametricSpace

# The fields of ModelData that go into the manifest as they are, under their own names.
_PARTS = ("box", "shapes", "modes", "outputs", "report", "bodies")
_ARRAYS = ("viscosity_ratio", "pressure_drops", "mesh_error_shares")
_PLAIN = [each.name for each in fields(ModelData) if each.name not in _PARTS + _ARRAYS]


def write_model(data: ModelData, path: PathLike) -> None:
    """Write the file from rank 0, which holds one mode of one variable at a time. Collective."""
    with opened_on_root(data.shapes.comm, writing(path, _manifest(data))) as run:
        for name, values, row in _arrays(data):
            run(Writer.write, name, values, row, data.modes.count)


def _manifest(data: ModelData) -> dict[str, Any]:
    shapes = data.shapes
    return {
        "parameters": [asdict(each) for each in data.box],
        "outputs": list(data.outputs),
        "pressure_drops": len(data.pressure_drops),
        "bodies": data.bodies and _bodies_manifest(data.bodies),
        "reduced": _reduced_manifest(data.reduced_problem),
        "axisymmetric": bool(shapes.axisymmetric),
        "geometry_order": int(shapes.order),
        "degree": int(data.modes.degree),
        "boundaries": {name: int(tag) for name, tag in shapes.boundary_names.items()},
        "boundary_groups": shapes.boundary_groups and as_json([*shapes.boundary_groups.items()]),
        "report": as_json(asdict(data.report)),
        **{name: as_json(getattr(data, name)) for name in _PLAIN},
    }


def _bodies_manifest(bodies: Bodies) -> dict[str, Any]:
    plain = {name: value for name, value in vars(bodies).items() if name != "rate_coefficients"}
    plain["enclosures"] = bodies.enclosures and bodies.enclosures.swept.tolist()
    return plain | {"functions": {name: len(each) for name, each in bodies.functions.items()}}


def _reduced_manifest(problem: OnlineROM | None) -> dict[str, int] | None:
    if problem is None:
        return None
    counts = {name: int(getattr(problem, name)) for name in ("cases", "given", "outputs")}
    return counts | {"forms": len(problem.forms)}


def _arrays(data: ModelData) -> Iterator[tuple[str, Array, int | None]]:
    """Each array's name, its values on rank 0, and which row of it they are, if not all."""
    shapes, modes = data.shapes, data.modes
    functions: dict[str, ParametricFunction] = {"mesh/factors": shapes.factors}
    functions["modes/coefficients"] = modes.coefficients
    functions |= {f"outputs/{i}": each for i, each in enumerate(data.outputs.values())}
    functions |= {f"pressure_drops/{i}": each for i, each in enumerate(data.pressure_drops)}
    if data.viscosity_ratio is not None:
        functions["viscosity_ratio"] = data.viscosity_ratio
    for i, components in enumerate(data.bodies.functions.values() if data.bodies else ()):
        functions |= {f"bodies/{i}/{j}": each for j, each in enumerate(components)}
    if data.bodies and data.bodies.rate_coefficients:
        functions["modes/rate_coefficients"] = data.bodies.rate_coefficients
    if data.bodies and data.bodies.enclosures:
        functions["bodies/swelling"] = data.bodies.enclosures.swelling
    if problem := data.reduced_problem:
        functions["reduced/coefficients"] = problem.coefficients
        yield "reduced/matrices", problem.matrices, None
        yield from ((f"reduced/forms_{i}", each, None) for i, each in enumerate(problem.forms))
    for group, function in functions.items():
        yield f"{group}/weights", function.weights.astype(float), None
        if isinstance(function, ROMFunction):
            continue
        for axis, space in enumerate(function.spaces):
            yield f"{group}/breaks_{axis}", space.breaks.astype(float), None
            yield f"{group}/curves_{axis}", function.curves[axis].astype(float, copy=False), None
    mesh = whole_mesh(shapes)
    yield "mesh/nodes", mesh.nodes, None
    yield "mesh/boundary_tags", mesh.boundary_tags, None
    if data.mesh_error_shares is not None:
        yield "mesh/error_shares", gathered(shapes, data.mesh_error_shares), None
    for name in VARIABLES:
        for index in range(modes.count):
            yield f"modes/{name}", gathered(shapes, modes.mode(name, index)), index
        if not modes.count:
            yield (
                f"modes/{name}",
                np.empty((0, data.shapes.cell_count, *modes.shape(name)[2:])),
                None,
            )


def as_json(value: Any) -> Any:
    """Nested numbers as strict JSON allows them: "nan" and "inf" become text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(each) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: Any, annotation: Any) -> Any:
    """Undo `as_json`: text is a number wherever the `annotation` expects floats."""
    if isinstance(value, dict):
        return {key: _from_json(each, annotation) for key, each in value.items()}
    if isinstance(value, list):
        return [_from_json(each, annotation) for each in value]
    return float(value) if isinstance(value, str) and _holds_floats(annotation) else value


def _holds_floats(annotation: Any) -> bool:
    return annotation is float or any(map(_holds_floats, get_args(annotation)))


def _arguments(record: type, stored: dict[str, Any]) -> dict[str, Any]:
    """The `stored` fields of a dataclass. Those that an older file lacks keep their defaults."""
    annotations = get_type_hints(record)
    return {name: _from_json(value, annotations[name]) for name, value in stored.items()}


def read_model(path: PathLike) -> ModelData:
    """Open a file of any version so far. The mesh and the modes stay on disk until needed."""
    archive = Archive(path)
    with archive.understood():
        manifest = archive.manifest
        _check_sizes(archive)
        plain = {name: manifest[name] for name in _PLAIN if name in manifest}
        varies = "viscosity_ratio/weights" in manifest["arrays"]
        has_shares = "mesh/error_shares" in manifest["arrays"]
        problem = _read_reduced(archive) if manifest.get("reduced") else None
        box = Box(Parameter(**each) for each in manifest["parameters"])
        return ModelData(
            box=box,
            shapes=functools.partial(_read_shapes, archive),
            modes=functools.partial(_read_modes, archive, problem),
            outputs={
                str(name): _read_either(archive, f"outputs/{index}", 1, problem)
                for index, name in enumerate(manifest["outputs"])
            },
            viscosity_ratio=_read_function(archive, "viscosity_ratio", 1) if varies else None,
            pressure_drops=[
                _read_function(archive, f"pressure_drops/{index}", 1)
                for index in range(manifest.get("pressure_drops", 0))
            ],
            mesh_error_shares=archive.read("mesh/error_shares") if has_shares else None,
            bodies=_read_bodies(archive, box) if manifest.get("bodies") else None,
            report=Report(**_arguments(Report, manifest["report"])),
            **_arguments(ModelData, plain),
        )


def _check_sizes(archive: Archive) -> None:
    manifest = archive.manifest
    _, cells, nodes, dim = archive.shape("mesh/nodes")
    modes = archive.shape("modes/coefficients/weights")[1]
    basis = math.comb(manifest["degree"] + dim, dim)
    expected = {
        "mesh/boundary_tags": (cells, dim + 1),
        "modes/velocity": (modes, cells, dim, basis),
        "modes/pressure": (modes, cells, 1, basis),
        "modes/mixed": (modes, cells, dim * dim + manifest["axisymmetric"], basis),
        "modes/trace": (modes, cells, dim, archive.shape("modes/trace")[3]),
    }
    if errors := manifest["report"].get("mesh_errors"):
        expected["mesh/error_shares"] = cells, len(errors)
    fits = dim in (2, 3) and nodes == math.comb(manifest["geometry_order"] + dim, dim)
    if not fits or any(archive.shape(name) != shape for name, shape in expected.items()):
        raise archive.damaged("the sizes of the mesh and the modes disagree")


def _read_function(archive: Archive, group: str, components: int) -> Separated:
    axes = range(len(archive.manifest["parameters"]))
    weights = archive.read(f"{group}/weights")
    curves = tuple(archive.read(f"{group}/curves_{axis}") for axis in axes)
    spaces = tuple(
        ParametricSpace(archive.read(f"{group}/breaks_{axis}"), curves[axis].shape[1] - 1)
        for axis in axes
    )
    if weights.shape[1:] != (components,) or any(
        each.shape != (space.elements, space.degree + 1, len(weights))
        for space, each in zip(spaces, curves, strict=True)
    ):
        raise archive.damaged(f"the sizes in {group} disagree")
    return Separated(spaces, curves, weights)


def _read_reduced(archive: Archive) -> OnlineROM:
    counts = dict(archive.manifest["reduced"])
    forms = tuple(archive.read(f"reduced/forms_{i}") for i in range(counts.pop("forms")))
    components = archive.shape("reduced/coefficients/weights")[1]
    coefficients = _read_function(archive, "reduced/coefficients", components)
    problem = OnlineROM(coefficients, archive.read("reduced/matrices"), forms, **counts)
    _, entries, rows = problem.matrices.shape
    fits = sum(problem.sizes) == components and 0 < entries - problem.given <= rows
    if not fits or any(each.shape[1:] != (entries, entries) for each in forms):
        raise archive.damaged("the sizes in reduced disagree")
    return problem


def _read_either(
    archive: Archive, group: str, components: int, problem: OnlineROM | None
) -> ParametricFunction:
    """A function with no curves weights the results of the reduced problem."""
    if problem is None or f"{group}/curves_0" in archive.manifest["arrays"]:
        return _read_function(archive, group, components)
    weights = archive.read(f"{group}/weights")
    if weights.shape != (problem.entries + problem.outputs, components):
        raise archive.damaged(f"the sizes in {group} disagree")
    return ROMFunction(problem, weights)


def _read_bodies(archive: Archive, box: Box) -> Bodies:
    stored = dict(archive.manifest["bodies"])
    stored["functions"] = {
        name: [_read_function(archive, f"bodies/{i}/{j}", 1) for j in range(count)]
        for i, (name, count) in enumerate(stored["functions"].items())
    }
    if stored["rates"]:
        components = len(stored["rates"]) * archive.shape("modes/velocity")[0]
        stored["rate_coefficients"] = _read_function(archive, "modes/rate_coefficients", components)
    if stored.get("enclosures"):
        swept = np.array(stored["enclosures"], float)
        swelling = _read_function(archive, "bodies/swelling", swept.size)
        stored["enclosures"] = Enclosures(swelling, swept)
    bodies = Bodies(**stored)
    if "enclosures" not in stored and SWELLING in bodies.functions:
        shapes, modes = _read_shapes(archive), _read_modes(archive, None)
        periodic = archive.manifest.get("periodic_tags", [])
        return replace(bodies, enclosures=old_enclosures(bodies, shapes, modes, box, periodic))
    return bodies


def _read_shapes(archive: Archive) -> Shapes:
    with archive.understood():
        nodes, groups = archive.read("mesh/nodes"), archive.manifest.get("boundary_groups")
        return Shapes(
            comm=Serial(),
            cell_ids=np.arange(nodes.shape[1]),
            order=archive.manifest["geometry_order"],
            nodes=nodes,
            factors=_read_function(archive, "mesh/factors", len(nodes)),
            boundary_tags=archive.read("mesh/boundary_tags"),
            boundary_names=dict(archive.manifest["boundaries"]),
            axisymmetric=archive.manifest["axisymmetric"],
            boundary_groups=dict(groups) if groups else None,
        )


def _read_modes(archive: Archive, problem: OnlineROM | None) -> StoredModes:
    with archive.understood():
        count = archive.shape("modes/velocity")[0]
        coefficients = _read_either(archive, "modes/coefficients", count, problem)
        return StoredModes(archive.manifest["degree"], {}, coefficients, archive)
