"""The standard set of figures, as files."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.model.files import PathLike, as_path, replacing
from dolfinx_hdgpgd.parallel import collective
from dolfinx_hdgpgd.view.plot import canvas, curves, fields
from dolfinx_hdgpgd.view.plot.responses import response
from dolfinx_hdgpgd.view.plot.section import Plane, Window
from dolfinx_hdgpgd.view.plot.shear import wall_shear
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of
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
    `plane`, `window` and `tiles` are as in `field`, and `log` as in `response`.

    Examples:
        >>> hp.plot.summary(model, "figures")[0].suffix
        '.png'

    Raises:
        HDGPGDError: If an argument is not valid, or a file cannot be written.

    Examples:
        >>> paths = hp.plot.summary(model, "figures")  # doctest: +SKIP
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
    box = data.box
    walls = list(walls) if isinstance(walls, list | tuple) else [walls]  # type: ignore[list-item]
    for wall, name in zip(walls, _file_names(tuple(map(str, walls))), strict=True):
        yield f"shear-{name}", wall_shear(model, wall)
    three = [box.values(point) for point in (box.lower, box.centre, box.upper)]
    for variable in ("velocity", "pressure"):
        yield variable, fields.shapes(model, variable, three, tiles=tiles, **view)
    yield "mesh", fields.mesh(model, tiles=tiles, **view)
    if data.modes.count:
        for variable in ("velocity", "pressure"):
            yield f"modes-{variable}", fields.modes(model, variable, **view)
        yield "modes-parametric", curves.parametric_modes(model)
        yield "amplitudes", curves.amplitudes(model)
    yield "convergence", curves.convergence(model)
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
