"""Putting the explorer's template, style, scripts and data into one file."""

import base64
import hashlib
import html
import json
from importlib import resources
from string import Template

from dolfinx_hdgpgd.core.files import PathLike, replacing
from dolfinx_hdgpgd.core.parallel import collective
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.paths import Path
from dolfinx_hdgpgd.model.stroke import Stroke, as_stroke
from dolfinx_hdgpgd.model.summary import printable
from dolfinx_hdgpgd.view.explorer.contents import contents
from dolfinx_hdgpgd.view.framing import Window
from dolfinx_hdgpgd.view.tiling import Tiles

# They become one script, so each may use what those before it define.
_SCRIPTS = (
    "helpers.js",
    "copies.js",
    "model.js",
    "raster.js",
    "streamlines.js",
    "stroke.js",
    "stage.js",
    "charts.js",
    "main.js",
)


def write_page(
    data: ModelData,
    path: PathLike,
    title: str,
    window: Window,
    tiles: Tiles,
    stroke: Stroke | Path | None,
) -> None:
    """Write the page from rank 0. Collective."""
    with collective(data.shapes.comm):
        played = None if stroke is None else as_stroke(data, stroke)
    page_data = contents(data, window, tiles, played)
    with collective(data.shapes.comm):
        if page_data is not None:
            style, script = _source("style.css"), "\n".join(map(_source, _SCRIPTS))
            page = Template(_source("page.html")).substitute(
                title=html.escape(printable(str(title))),
                style=style,
                style_hash=_hash(style),
                script=script,
                script_hash=_hash(script),
                # Without "<", no name can close the element that holds the data.
                data=json.dumps(page_data, allow_nan=False).replace("<", r"\u003c"),
            )
            with replacing(path) as stream:
                stream.write(page.encode())


def _source(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """What the page's security policy needs to allow this text, and nothing else."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
