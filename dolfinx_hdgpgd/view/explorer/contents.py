"""A model as the explorer needs it: exact outputs, and fields that are good enough for the eye."""

import base64
import bisect
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.model import summary
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.distribution import gathered, whole_mesh
from dolfinx_hdgpgd.model.enclosures import LEAK
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.model.rates import at_rates
from dolfinx_hdgpgd.model.stroke import Stroke
from dolfinx_hdgpgd.parametric.online_rom import OnlineROM, ParametricFunction, ROMFunction
from dolfinx_hdgpgd.view import framing, noise, surface, tiling
from dolfinx_hdgpgd.view.explorer import swimming

# Against a field's range on each shape: the most that dropping modes may change it, which is a
# quarter of one step of the colour bar, and the step to which the other modes are rounded.
_TOLERANCE = 1e-3
_ROUNDING = 2e-5


def contents(
    data: ModelData, window: framing.Window, tiles: tiling.Tiles, stroke: Stroke | None
) -> dict[str, Any] | None:
    """The page's data on rank 0, ready for JSON. model.js reads it. Collective."""
    shapes, modes = data.shapes, data.modes
    with collective(shapes.comm):
        counts = tiling.tile_counts(tiles, len(data.periods))
    mesh = whole_mesh(shapes)
    if mesh.dim == 3:
        skin, tags = surface.boundary(mesh)
    else:
        skin = surface.plane_cells(mesh)
        tags = np.zeros(len(skin.triangles))
    sampled = {
        name: [
            skin.values(gathered(shapes, modes.mode(name, index)), modes.degree)
            for index in range(modes.count)
        ]
        for name in ("velocity", "pressure")
    }
    checks = noise.sample_shapes(data)
    limits = swimming.rate_limits(data, stroke)
    # A deforming body has many flows. The noise is that of a typical one.
    typical = at_rates(data, limits) if limits else data
    by_rate = [at_rates(data, {name: limit}) for name, limit in limits.items()]
    estimators = {name: noise.FieldNoise(typical, mesh, name) for name in sampled}
    noises = {name: [each.of_flow(point) for point in checks] for name, each in estimators.items()}
    faded = {name: each.of_faded_flow() for name, each in estimators.items()}
    with collective(shapes.comm):
        if shapes.comm.rank:
            return None
        points = np.vstack([checks, data.box.sample(max(64, 2 * modes.count))])
        weights = np.vstack([each.reference_weights(points) for each in (typical, *by_rate)])
        widths = {"velocity": mesh.dim, "pressure": 1}
        positions = np.array([skin.positions(nodes, mesh.order) for nodes in mesh.nodes])
        fields = {
            name: _field(
                np.reshape(rows, (-1, len(skin.cells), widths[name])),
                weights,
                np.array(noises[name])[:, skin.cells],
                faded[name],
            )
            for name, rows in sampled.items()
        }
        factors = mesh.factors(points)
        rate_coefficients = data.bodies.rate_coefficients if data.bodies else None
        bounds = framing.bounds(positions, factors)
        return {
            **_description(data, typical, np.unique(tags).astype(int).tolist()),
            "rates": swimming.rate_controls(data, limits),
            "stroke": stroke and swimming.stroke_table(data, stroke, list(limits)),
            "rateCoefficients": rate_coefficients and _function(rate_coefficients),
            "enclosures": _enclosures(data),
            "dim": mesh.dim,
            "axisymmetric": bool(mesh.axisymmetric),
            "bounds": bounds.T.tolist(),
            "window": _window(data, mesh, window, factors, bounds),
            "tiles": counts,
            "periods": _periods(data, factors),
            "seams": _packed(_seams(data, mesh, skin), "<i4"),
            "triangles": _packed(skin.triangles, "<i4"),
            "tags": _packed(tags, "<i4"),
            "walls": _packed(_walls(data, mesh, skin), "<i4"),
            "factors": _function(mesh.factors),
            "positions": _packed(positions.reshape(len(positions), -1), "<f4"),
            "coefficients": _function(modes.coefficients),
            "reduced": data.reduced_problem and _reduced_problem(data.reduced_problem),
            "staticModes": data.static_modes,
            "viscosityRatio": data.viscosity_ratio and _function(data.viscosity_ratio),
            **fields,
        }


def _enclosures(data: ModelData) -> dict[str, Any] | None:
    if not data.bodies or not (found := data.bodies.enclosures):
        return None
    return {"swelling": _function(found.swelling), "allowed": (LEAK * found.swept).tolist()}


def _description(data: ModelData, typical: ModelData, tags: list[int]) -> dict[str, Any]:
    from matplotlib import colormaps  # only now, as it is slow to import

    def unit(name: str) -> str:
        return summary.printable(data.units.get(name, ""))

    def components(name: str) -> Sequence[ParametricFunction]:
        bodies = data.bodies
        return bodies.functions[name] if bodies and bodies.rates else [data.outputs[name]]

    report = data.report
    verdict = "estimated error" if report.converged else "NOT CONVERGED: estimated error"
    scale = ", for outputs of their value at each shape" if report.pointwise else ""
    errors = [report.mesh_errors[name] for name in report.mesh_excess]
    mesh = summary.mesh_error(max(filter(np.isfinite, errors), default=max(errors, default=None)))
    verdict += f" {report.error:.1e}{scale}; {mesh}"
    notes = [*summary.mesh_advice(report), *report.notes]
    bodies = [f"{name}: {text}" for name, text in summary.body_rows(data) if typical is data]
    return {
        "description": "; ".join(
            map(summary.printable, [summary.describe_flow(data), *bodies, verdict])
        ),
        "notes": [summary.printable(note) for note in notes],
        "units": {name: unit(name) for name in ("length", "velocity", "pressure")},
        "parameters": [
            asdict(each) | {"unit": unit(each.name), "log": framing.spans_decades(each)}
            for each in data.box
        ],
        "outputs": [
            {
                "name": summary.printable(name),
                "unit": unit(name),
                "log": _is_log(data, name) if typical is data else None,
                "components": [_function(each) for each in components(name)],
                "noise": noise.output_noise(typical, name),
            }
            for name in data.outputs
        ],
        "boundaries": {tag: summary.printable(data.shapes.label(tag)) for tag in tags},
        "thresholds": {
            "significant": noise.SIGNIFICANT,
            "unmistakable": noise.UNMISTAKABLE,
            "rare": noise.RARE,
            "lineEnd": noise.LINE_END,
            "widening": noise.WIDENING,
            "flatMargin": noise.FLAT_MARGIN,
        },
        "colours": {
            use: colormaps[name](np.arange(256), bytes=True)[:, :3].tolist()
            for use, name in {"speed": "viridis", "signed": "RdBu_r", "level": "magma"}.items()
        },
    }


def _is_log(data: ModelData, name: str) -> bool | None:
    """Whether an output's charts start with a logarithmic axis. None if they cannot have one."""
    points = data.box.sample(200)
    for axis, each in enumerate(data.box):
        if framing.spans_decades(each):
            ends = each.lower, each.upper
            points[:, axis] = np.exp(np.interp(points[:, axis], ends, np.log(ends))).clip(*ends)
    values, (error, floor) = data.output(name)(points)[:, 0], noise.output_noise(data, name)
    if not (values * values[0] > 0).all():
        return None
    return framing.values_span_decades(values, error * floor)


def _window(
    data: ModelData, mesh: Shapes, window: framing.Window, factors: Array, bounds: Array
) -> list[list[float]] | None:
    """The lower and upper corners of what the page shows at first, unless that is everything."""
    if framing.shows_all(window):
        return None
    box = None if data.periods else framing.around_bodies(mesh, factors)
    if window is not None:
        limits = framing.checked_window(window)
        middles = (bounds if box is None else box)[2:].mean(axis=1, keepdims=True)
        box = np.vstack([limits, middles + np.diff(limits).min() * np.array([-0.5, 0.5])])
    return None if box is None else box.T.tolist()


def _periods(data: ModelData, factors: Array) -> list[dict[str, Any]]:
    """Each periodic pair, with the bounds of its translation over the shapes with `factors`."""
    return [
        {
            "table": _packed(np.array(table), "<f8"),
            "bounds": framing.bounds(np.array(table), factors).T.tolist(),
            "drop": _function(drop),
        }
        for table, drop in zip(data.periods, data.pressure_drops, strict=True)
    ]


def _seams(data: ModelData, mesh: Shapes, skin: surface.Surface) -> Array:
    """`tiling.seam_sides` for each triangle of the `skin`. In 2D that has no sides."""
    if mesh.dim == 2 or not data.periods:
        return np.zeros(len(skin.triangles))
    sides = tiling.seam_sides(mesh, data)[mesh.boundary_tags >= 0]
    return sides.repeat(len(skin.triangles) // len(sides))


def _walls(data: ModelData, mesh: Shapes, skin: surface.Surface) -> Array:
    """In 2D, the pairs of points along the walls that the outline of the fluid does not show.

    Those are the thin ones, or all if the flow is periodic, as the page then draws no outline.
    """
    if mesh.dim == 3:
        return np.empty((0, 2))
    if not data.periods:
        edges, tags = skin.facet_edges(surface.thin_wall_tags(mesh))
        return edges[tags >= 0]
    edges, tags = skin.facet_edges(tiling.without_seams(mesh, data.periodic_tags).boundary_tags)
    radii = skin.positions(mesh.nodes[0], mesh.order)[:, 1]
    on_axis = mesh.axisymmetric & (radii[edges] <= 1e-10 * radii.max()).all(axis=1)
    return edges[(tags >= 0) & ~on_axis]


def _field(modes: Array, weights: Array, noises: Array, faded: float) -> dict[str, Any]:
    """A field for the page, with its noise as a share of its range, which serves every shape.

    Args:
        modes: (modes, points, components).
        weights: (shapes, modes): their coefficients on some shapes.
        noises: (fewer shapes, points): the field's noise on the first of those.
        faded: The further noise where a parameter switches the flow off.
    """
    _, points, components = modes.shape
    modes = modes.reshape(-1, points * components)
    fields = weights @ modes
    least_range = 1e-6 * np.abs(fields).max() or 1.0
    ranges = np.maximum(np.ptp(fields, axis=1), least_range)[:, None]
    mix, rounded = _reduced(modes, weights / ranges)

    first = slice(len(noises))
    losses = (weights[first] @ mix @ rounded - fields[first]).reshape(-1, points, components)
    shares = (noises + np.linalg.norm(losses, axis=2)) / ranges[first]
    share = np.maximum(np.median(shares, axis=0), _ROUNDING / 4)
    return {
        "mix": _packed(mix, "<f8"),
        "modes": _packed(rounded, "<f4"),
        "leastRange": float(np.float32(least_range)),
        "fadedRange": float(np.float32(noise.FADED * ranges.max())),
        "fadedNoise": float(np.float32(faded)),
        "noise": _packed(np.exp2(np.rint(np.log2(share))), "<f4"),  # powers of two compress well
    }


def _reduced(modes: Array, weights: Array) -> tuple[Array, Array]:
    """The matrix that mixes the coefficients of `modes`, (modes, values), and fewer, rounder ones.

    `weights`, (shapes, modes), give fields of range one on the shapes where the change is checked.
    """
    fields = weights @ modes
    basis, triangle = np.linalg.qr(modes.T)
    rotation = np.linalg.svd(weights @ triangle.T, full_matrices=False)[2]
    mix, modes = triangle.T @ rotation.T, rotation @ basis.T
    weights = weights @ mix

    def is_enough(count: int) -> bool:
        return bool(np.abs(weights[:, :count] @ modes[:count] - fields).max() <= _TOLERANCE)

    count = bisect.bisect_left(range(len(modes)), True, key=is_enough)
    # Small modes become small whole numbers, which compress well.
    steps = _ROUNDING / np.abs(weights[:, :count]).max(axis=0)
    return mix[:, :count] * steps, np.rint(modes[:count] / steps[:, None]) + 0.0


def _reduced_problem(problem: OnlineROM) -> dict[str, Any]:
    return {
        "coefficients": _function(problem.coefficients),
        "matrices": _packed(problem.matrices.reshape(len(problem.matrices), -1), "<f8"),
        "forms": [_packed(each.reshape(len(each), -1), "<f8") for each in problem.forms],
        **{name: getattr(problem, name) for name in ("entries", "cases", "given", "sizes")},
    }


def _function(function: ParametricFunction) -> dict[str, Any]:
    if isinstance(function, ROMFunction):
        return {"weights": _packed(function.weights, "<f8")}
    return {
        "breaks": [space.breaks.tolist() for space in function.spaces],
        "curves": [_packed(each, "<f8") for each in function.curves],
        "weights": _packed(function.weights, "<f8"),
    }


def _packed(array: Array, dtype: str) -> dict[str, Any]:
    deflated = zlib.compress(array.astype(dtype).tobytes(), 4)
    return {"type": dtype, "shape": array.shape, "deflated": base64.b64encode(deflated).decode()}
