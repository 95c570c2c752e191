"""The `hdgpgd` command, which works on a saved model and needs no FEniCSx."""

import argparse
import json
import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name, whole_number
from dolfinx_hdgpgd.core.files import as_path, replacing
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.core.version import __version__
from dolfinx_hdgpgd.model import summary, tables
from dolfinx_hdgpgd.model.archive import Archive
from dolfinx_hdgpgd.model.rates import range_rates, shown_rates
from dolfinx_hdgpgd.model.storage import as_json
from dolfinx_hdgpgd.online import Model, load
from dolfinx_hdgpgd.parametric.parameters import declared_name

_MOST_POINTS = 10**7
_VALUES = (
    "a parameter's values: one (radius=2), a list (radius=1,1.5,3), or FIRST:LAST:COUNT evenly "
    "spaced (radius=1:3:21). Every combination is taken, and the last parameter varies fastest"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, or 1 if it fails, or 2 if it is not understood."""
    parser = _parser()
    # argparse leaves over the values that follow an option.
    options, rest = parser.parse_known_args(arguments)
    if rest and ("values" not in options or any(each.startswith("-") for each in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.values = getattr(options, "values", []) + rest
    try:
        options.run(_at_given_rates(load(options.model), options), options)
        sys.stdout.flush()
    except HDGPGDError as error:
        print(f"hdgpgd: {summary.printable(str(error))}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as under `head`. Python would complain again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _at_given_rates(model: Model, options: argparse.Namespace) -> Model:
    if getattr(options, "rate", None):
        rates = _by_name(options.rate)
        if any(len(each) > 1 for each in rates.values()):
            raise HDGPGDError("--rate takes one number, as in --rate gap=0.5.")
        return model.at_rates(**{name: each.item() for name, each in rates.items()})
    if options.run in (_eval, _shear, _export) and (names := list(range_rates(model.data))):
        note = f"The shape is held still. To deform it, add the likes of --rate {names[0]}=1."
        print(f"hdgpgd: {summary.printable(note)}", file=sys.stderr)
    return model


def _info(model: Model, options: argparse.Namespace) -> None:
    """Check every byte of a model's data, and describe it."""
    Archive(options.model).verify()
    if options.json:
        facts = {
            "description": summary.describe_flow(model.data),
            "parameters": [asdict(each) for each in model.parameters],
            "outputs": model.outputs,
            "rigid_motions": model.rigid_motions,
            "rates": shown_rates(model.data),
            "report": asdict(model.report) | {"error": model.report.error},
            "units": dict(model.units),
            "provenance": model.provenance,
        }
        print(json.dumps(as_json(facts), indent=2))
    else:
        extras = {"Units": list(model.units.items()), "Provenance": list(model.provenance.items())}
        sections = summary.sections(model.data) | extras
        print(summary.as_text(summary.describe_flow(model.data), sections))


def _eval(model: Model, options: argparse.Namespace) -> None:
    """Evaluate outputs at given values or on a grid."""
    if not model.outputs:
        raise HDGPGDError("The model has no outputs. Give the problem some, and solve it again.")
    values = _grid(model, options)
    columns = list(values.items())
    for name in dict.fromkeys(options.output or model.outputs):
        columns.append((name, model.output(name, **values)))
        if options.gradient:
            slopes = model.gradient(name, **values)
            columns += [(f"d({name})/d({each})", slope) for each, slope in slopes.items()]
    names: list[str] = []
    for name, _ in columns:  # an output may share its name with a parameter
        while name in names:
            name += " (output)"
        names.append(name)
    _write_table(names, [column for _, column in columns], options)


def _shear(model: Model, options: argparse.Namespace) -> None:
    """Tabulate the shear stress along a boundary of one shape."""
    values = _grid(model, options)
    if any(len(column) > 1 for column in values.values()):
        raise HDGPGDError("The shear is that of one shape. Give each parameter one value.")
    boundary = _boundary(model, options.boundary)
    shear = model.wall_shear(boundary, **{name: x.item() for name, x in values.items()})
    axes = "xr" if model.data.shapes.axisymmetric else "xyz"
    in_2d = {"piece": shear.piece, "arc_length": shear.arc_length, "along": shear.along}
    columns = {
        **dict(zip(axes, shear.points.T, strict=False)),
        **{f"shear_{axis}": each for axis, each in zip(axes, shear.vectors.T, strict=False)},
        "magnitude": shear.magnitude,
        **{name: each for name, each in in_2d.items() if each is not None},
    }
    _write_table(list(columns), list(columns.values()), options)
    print(repr(shear).strip("<>"), file=sys.stderr)


def _stroke(model: Model, options: argparse.Namespace) -> None:
    """Tabulate where a swimmer goes, and at what cost, along a polygon in the parameters."""
    stroke = model.stroke(_by_name(options.values), options.period)
    turns = np.atleast_1d(stroke.rotation)
    columns = {
        **{f"displacement_{a}": x for a, x in zip("xyz", stroke.displacement, strict=False)},
        **{f"rotation_{a}": x for a, x in zip("xyz"[-len(turns) :], turns, strict=True)},
        **{name: getattr(stroke, name) for name in ("energy", "least_energy", "efficiency")},
    }
    _write_table(list(columns), list(columns.values()), options)


def _boundary(model: Model, text: str) -> str | int:
    return int(text) if text.isdecimal() and text not in model.data.shapes.groups else text


def _write_table(names: list[str], columns: list[Array], options: argparse.Namespace) -> None:
    suffix = Path(options.out or "").suffix[1:].lower()
    write = tables.FORMATS[options.format or (suffix if suffix in tables.FORMATS else "table")]
    text = write(names, np.column_stack(columns))
    if options.out is None:
        sys.stdout.write(text)
    else:
        with replacing(_destination(options)) as stream:
            stream.write(text.encode())


def _export(model: Model, options: argparse.Namespace) -> None:
    """Write a shape, a sweep or the modes for ParaView."""
    if not options.modes:
        model.export(_destination(options), **_grid(model, options))
    elif options.values or options.grid is not None:
        raise HDGPGDError("The modes do not depend on the parameters. Leave out their values.")
    else:
        model.export_modes(_destination(options))
    print(options.out)


def _plot(model: Model, options: argparse.Namespace) -> None:
    """Draw the standard figures as PNG files."""
    from dolfinx_hdgpgd.view import plot  # only now, as Matplotlib is slow to import

    model.units.update(options.unit)
    view = {name: getattr(options, name) for name in ("plane", "window", "tiles", "log")}
    walls = [_boundary(model, each) for each in options.shear]
    paths = plot.summary(model, options.out, walls=walls, **view)
    print(*paths, sep="\n")


def _explore(model: Model, options: argparse.Namespace) -> None:
    """Write a self-contained web page with a slider for each parameter."""
    options.out = options.out or Path(options.model).with_suffix(".html")
    model.units.update(options.unit)
    view = {"window": options.window, "tiles": options.tiles}
    stroke = model.stroke(_by_name(options.stroke), options.period) if options.stroke else None
    model.export_explorer(_destination(options), options.title, stroke=stroke, **view)
    print(options.out)


def _destination(options: argparse.Namespace) -> Path:
    path = as_path(options.out)
    if os.path.exists(path) and path.samefile(as_path(options.model)):
        raise HDGPGDError(f"{path} is the model itself. Name another file with -o.")
    return path


def _grid(model: Model, options: argparse.Namespace) -> dict[str, Array]:
    """Every combination of the values, as a column for each parameter."""
    names = [each.name for each in model.parameters]
    lines = _by_name(options.values, names)
    for name in lines:
        if name not in names:
            raise unknown_name("parameter", name, names)
    for each in model.parameters:
        if each.name in lines:
            continue
        if options.grid is None:
            raise HDGPGDError(
                f"The parameter {each.name!r} is missing. Give {each.name}=VALUE, from "
                f"{each.lower:g} to {each.upper:g}, or span its range with --grid COUNT."
            )
        count = whole_number("--grid", options.grid, 2, _MOST_POINTS)
        lines[each.name] = np.linspace(each.lower, each.upper, count)
    if (size := math.prod(map(len, lines.values()))) > _MOST_POINTS:
        raise HDGPGDError(f"That is {size:,} points. Ask for at most {_MOST_POINTS:,}.")
    columns = np.meshgrid(*(lines[name] for name in names), indexing="ij")
    return {name: column.ravel() for name, column in zip(names, columns, strict=True)}


def _by_name(texts: Sequence[str], names: Sequence[str] = ()) -> dict[str, Array]:
    lines = {}
    for text in texts:
        name, line = _parsed_values(text)
        name = declared_name(name, names)
        if name in lines:
            raise HDGPGDError(f"{name} is given twice. For several values, write {name}=1,2.")
        lines[name] = line
    return lines


def _parsed_values(text: str) -> tuple[str, Array]:
    name, _, values = text.partition("=")
    try:
        if ":" not in values:
            return name, np.array([float(each) for each in values.split(",")])
        first, last, count = values.split(":")
        size = whole_number(f"The count in {text}", int(count), 2, _MOST_POINTS)
        with np.errstate(all="ignore"):  # an infinite end is refused later, as out of range
            return name, np.linspace(float(first), float(last), size)
    except ValueError:
        raise HDGPGDError(
            f"Cannot read {text!r}. Write NAME=VALUE, NAME=A,B,C or NAME=FIRST:LAST:COUNT."
        ) from None


def _parsed_plane(text: str) -> dict[str, float]:
    axis, _, level = text.partition("=")
    try:
        return {axis: float(level)}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected the likes of z=0.25, not {text!r}") from None


def _parsed_tiles(text: str) -> int | list[int]:
    try:
        return [int(each) for each in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected the likes of 3 or 4,2, not {text!r}") from None


def _parsed_unit(text: str) -> tuple[str, str]:
    name, equals, unit = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected the likes of length=mm, not {text!r}")
    return name, unit


def _add_view_options(add: Callable) -> None:
    edges = "LEFT", "RIGHT", "BOTTOM", "TOP"
    add("--window", type=float, nargs=4, metavar=edges, help="show only this part of the shape")
    whole = "show all of a large box, and not only the bodies in it"
    add("--whole", action="store_const", const="all", dest="window", help=whole)
    tiles = "copies of a periodic cell: one count, or one for each pair (4,2)"
    add("--tiles", type=_parsed_tiles, default=1, metavar="COUNTS", help=tiles)
    unit = "label length, velocity, pressure, a parameter or an output; may be repeated"
    add("--unit", type=_parsed_unit, action="append", default=[], metavar="NAME=TEXT", help=unit)


def _add_table_options(add: Callable) -> None:
    add("--format", choices=tables.FORMATS, help="default: by the file's suffix, or else table")
    add("-o", "--out", metavar="FILE", help="write to this file instead of printing")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Before Python 3.14, argparse takes -1e-4 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hdgpgd: {summary.printable(message)}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hdgpgd", description="Query, export and draw a saved model.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable, example: str, values: bool = False) -> Callable:
        epilog = f"example: hdgpgd {name} model.h5 {example}"
        each = commands.add_parser(name, help=run.__doc__, description=run.__doc__, epilog=epilog)
        each.set_defaults(run=run)
        each.add_argument("model", metavar="MODEL", help="a file that Model.save wrote")
        if run not in (_info, _stroke):
            rate = "a deforming body's parameter changes at this rate; may be repeated"
            each.add_argument("--rate", action="append", metavar="NAME=VALUE", help=rate)
        if run in (_stroke, _explore):
            period = "the time that the stroke takes; default: 1"
            each.add_argument("--period", type=float, default=1.0, metavar="TIME", help=period)
        if values:
            each.add_argument("values", nargs="*", default=[], metavar="NAME=VALUES", help=_VALUES)
            spans = "span the range of each parameter that is not named with COUNT values"
            each.add_argument("--grid", type=int, metavar="COUNT", help=spans)
        return each.add_argument

    add = command("info", _info, "--json")
    add("--json", action="store_true", help="print JSON, with the whole report")

    add = command("eval", _eval, "radius=1:3:21 -o drag.csv", values=True)
    add("--output", action="append", metavar="NAME", help="just this output; may be repeated")
    add("--gradient", action="store_true", help="add each output's exact derivatives")
    _add_table_options(add)

    add = command("shear", _shear, "radius=2 --on wall -o shear.csv", values=True)
    add("--on", dest="boundary", required=True, metavar="BOUNDARY", help="its name or number")
    _add_table_options(add)

    add = command("stroke", _stroke, "gap=3,5,5,3,3 share=0.3,0.3,0.7,0.7,0.3")
    corners = "a parameter's value at each corner, or one value for all"
    add("values", nargs="*", default=[], metavar="NAME=VALUES", help=corners)
    _add_table_options(add)

    add = command("export", _export, "radius=2 -o flow.vtu", values=True)
    add("--modes", action="store_true", help="write the spatial modes instead of a flow")
    add("-o", "--out", metavar="FILE", required=True, help="a .vtu file, or .pvd for a sweep")

    add = command("plot", _plot, "-o figures")
    add("--plane", type=_parsed_plane, metavar="AXIS=VALUE", help="the slice of a 3D flow")
    _add_view_options(add)
    log = "logarithmic axes for responses wherever possible, or never; default: over two decades"
    add("--log", action=argparse.BooleanOptionalAction, help=log)
    shear = "also draw the shear stress on this boundary; may be repeated"
    add("--shear", action="append", default=[], metavar="BOUNDARY", help=shear)
    add("-o", "--out", metavar="FOLDER", default="figures", help="default: figures")

    add = command("explore", _explore, "-o page.html")
    add("--title", default="Stokes flow", metavar="TEXT", help="the page's heading")
    add(
        "--stroke",
        action="append",
        metavar="NAME=VALUES",
        help=f"play a stroke: {corners}; repeat it for each",
    )
    _add_view_options(add)
    add("-o", "--out", metavar="FILE", help="default: the model's path, ending in .html")
    return parser
