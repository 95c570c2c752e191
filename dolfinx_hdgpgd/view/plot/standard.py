"""The standard set of figures, as files."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_hdgpgd.core.files import PathLike, as_path, replacing
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.rates import at_rates, range_rates, swelling_rates
from dolfinx_hdgpgd.view.framing import Window
from dolfinx_hdgpgd.view.plot import canvas, curves, fields
from dolfinx_hdgpgd.view.plot.responses import response
from dolfinx_hdgpgd.view.plot.section import Plane
from dolfinx_hdgpgd.view.plot.shear import wall_shear
from dolfinx_hdgpgd.view.plot.sources import ModelLike, data_of
from dolfinx_hdgpgd.view.plot.strokes import stroke_map
from dolfinx_hdgpgd.view.tiling import Tiles

type Figures = Iterator[tuple[str, Any]]  # each file's name, and its axes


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
    data, paths = data_of(model), []
    view: dict[str, Any] = {"plane": plane, "window": window}
    listed: list[Any] = list(walls) if isinstance(walls, list | tuple) else [walls]

    def of_flow(flow: ModelLike) -> Figures:
        box, outputs = flow.data.box, flow.data.outputs
        for wall, name in zip(listed, _file_names(listed), strict=True):
            yield f"shear-{name}", wall_shear(flow, wall)
        three = [box.values(point) for point in (box.lower, box.centre, box.upper)]
        for variable in ("velocity", "pressure"):
            yield variable, fields.shapes(flow, variable, three, tiles=tiles, **view)
        for output, name in zip(outputs, _file_names(outputs), strict=True):
            yield f"response-{name}", response(flow, output, log=log)
            if len(box) > 1:
                yield f"surface-{name}", response(flow, output, kind="surface", log=log)

    def figures() -> Figures:
        swelling = swelling_rates(data)  # alone, they have no flow
        rates = {name: rate for name, rate in range_rates(data).items() if name not in swelling}
        if not (rates or swelling) or _is_driven(data):
            yield from of_flow(model)
        for (name, rate), suffix in zip(rates.items(), _file_names(rates), strict=True):
            moving = _Source(at_rates(data, {name: rate}))
            for figure, axes in of_flow(moving):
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

    with canvas.off_screen():
        for name, axes in figures():
            with collective(data.shapes.comm):
                paths.append(as_path(folder) / f"{name}.png")
                if axes is not None:
                    with replacing(paths[-1]) as stream:
                        figure = np.ravel(axes)[0].figure
                        figure.savefig(stream, format="png", dpi=130, bbox_inches="tight")
    return paths


class _Source(NamedTuple):
    data: ModelData


def _is_driven(data: ModelData) -> bool:
    """Whether the fluid moves while no shape changes."""
    return bool(data.modes.coefficients(data.box.sample(16)).any())


def _file_names(keys: Iterable[object]) -> list[str]:
    """Names that stay in the folder, and differ even where the file system ignores case."""
    names = [re.sub(r"\W", "_", str(each), flags=re.ASCII)[:60] for each in keys]
    if len({each.lower() for each in names}) == len(names):
        return names
    return [f"{index + 1}-{name}" for index, name in enumerate(names)]
