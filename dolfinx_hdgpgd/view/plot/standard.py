"""The standard set of figures, as files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hdgpgd.core.files import PathLike, as_path, replacing
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.rates import at_rates, range_rates, swelling_rates
from dolfinx_hdgpgd.view.plot import canvas, curves, fields
from dolfinx_hdgpgd.view.plot.responses import response
from dolfinx_hdgpgd.view.plot.section import Plane, Window
from dolfinx_hdgpgd.view.plot.shear import wall_shear
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of
from dolfinx_hdgpgd.view.plot.strokes import stroke_map
from dolfinx_hdgpgd.view.tiling import Tiles


def summary(
    model: ModelLike,
    folder: PathLike,
    *,
    plane: Plane = None,
    window: Window = None,
    tiles: Tiles = 1,
    log: bool | None = None,
    walls: Sequence[str | int] = (),
) -> list[Path]:
    """Write the standard figures to PNG files in `folder`, and return their paths on every rank.

    They are the mesh, the fields on three shapes, the spatial and parametric modes, the
    amplitudes, the convergence, each output's response, and the shear on each of the `walls`.
    `plane`, `window` and `tiles` are as in `field`, and `log` as in `response`. A deforming body
    has the fields, responses and shear for each rate in turn, and its `stroke_map`.

    Raises:
        HDGPGDError: If an argument is not valid, or a file cannot be written.

    Examples:
        >>> hp.plot.summary(model, "figures")[0].suffix
        '.png'
    """
    comm, paths = data_of(model).shapes.comm, []
    with canvas.off_screen():
        for name, axes in _figures(model, {"plane": plane, "window": window}, tiles, log, walls):
            with collective(comm):
                paths.append(as_path(folder) / f"{name}.png")
                if axes is not None:
                    with replacing(paths[-1]) as stream:
                        figure = np.ravel(axes)[0].figure
                        figure.savefig(stream, format="png", dpi=130, bbox_inches="tight")
    return paths


def _figures(
    model: ModelLike,
    view: dict[str, Any],
    tiles: Tiles,
    log: bool | None,
    walls: Sequence[str | int],
) -> Iterator[tuple[str, Any]]:
    data = model.data
    swelling = swelling_rates(data)  # alone, they have no flow
    rates = {name: rate for name, rate in range_rates(data).items() if name not in swelling}
    if not (rates or swelling) or _is_driven(data):
        yield from _of_flow(model, view, tiles, log, walls)
    for (name, rate), suffix in zip(rates.items(), _file_names(tuple(rates)), strict=True):
        moving = _Source(at_rates(data, {name: rate}))
        for figure, axes in _of_flow(moving, view, tiles, log, walls):
            yield f"{figure}-rate-{suffix}", axes
    if len(rates) > 1 and data.bodies and len(data.bodies.names) == 1:
        yield "stroke-map", stroke_map(model, over=list(rates)[:2])
    yield "mesh", fields.mesh(model, tiles=tiles, **view)
    if data.modes.count:
        for variable in ("velocity", "pressure"):
            yield f"modes-{variable}", fields.modes(model, variable, **view)
        typical = _Source(at_rates(data, range_rates(data))) if rates or swelling else model
        yield "modes-parametric", curves.parametric_modes(typical)
        yield "amplitudes", curves.amplitudes(model)
    yield "convergence", curves.convergence(model)


class _Source(NamedTuple):
    data: ModelData


def _is_driven(data: ModelData) -> bool:
    """Whether the fluid moves while no shape changes."""
    return bool(data.modes.coefficients(data.box.sample(16)).any())


def _of_flow(
    model: ModelLike,
    view: dict[str, Any],
    tiles: Tiles,
    log: bool | None,
    walls: Sequence[str | int],
) -> Iterator[tuple[str, Any]]:
    data = model.data
    box = data.box
    walls = list(walls) if isinstance(walls, list | tuple) else [walls]  # type: ignore[list-item]
    for wall, name in zip(walls, _file_names(tuple(map(str, walls))), strict=True):
        yield f"shear-{name}", wall_shear(model, wall)
    three = [box.values(point) for point in (box.lower, box.centre, box.upper)]
    for variable in ("velocity", "pressure"):
        yield variable, fields.shapes(model, variable, three, tiles=tiles, **view)
    for output, name in zip(data.outputs, _file_names(tuple(data.outputs)), strict=True):
        yield f"response-{name}", response(model, output, log=log)
        if len(box) > 1:
            yield f"surface-{name}", response(model, output, kind="surface", log=log)


def _file_names(outputs: tuple[str, ...]) -> list[str]:
    """Names that stay in the folder, and differ even where the file system ignores case."""
    names = [re.sub(r"\W", "_", each, flags=re.ASCII)[:60] for each in outputs]
    if len({each.lower() for each in names}) == len(names):
        return names
    return [f"{index + 1}-{name}" for index, name in enumerate(names)]
