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

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name, whole_number
from dolfinx_hdgpgd.model import summary, tables
from dolfinx_hdgpgd.model.archive import Archive
from dolfinx_hdgpgd.model.files import as_path, replacing
from dolfinx_hdgpgd.model.storage import as_json
from dolfinx_hdgpgd.online import Model, load
from dolfinx_hdgpgd.parallel import Array
from dolfinx_hdgpgd.version import __version__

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
        options.run(load(options.model), options)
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


def _info(model: Model, options: argparse.Namespace) -> None:
    """Check every byte of a model's data, and describe it."""
    Archive(options.model).verify()
    if options.json:
        facts = {
            "description": summary.describe_flow(model.data),
            "parameters": [asdict(each) for each in model.parameters],
            "outputs": model.outputs,
            "report": asdict(model.report) | {"error": model.report.error},
            "provenance": model.provenance,
        }
        print(json.dumps(as_json(facts), indent=2))
    else:
        sections = summary.sections(model.data) | {"Provenance": list(model.provenance.items())}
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
    suffix = Path(options.out or "").suffix[1:].lower()
    write = tables.FORMATS[options.format or (suffix if suffix in tables.FORMATS else "table")]
    text = write(names, np.column_stack([column for _, column in columns]))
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

    paths = plot.summary(model, options.out, plane=options.plane, window=options.window)
    print(*paths, sep="\n")


def _explore(model: Model, options: argparse.Namespace) -> None:
    """Write a self-contained web page with a slider for each parameter."""
    options.out = options.out or Path(options.model).with_suffix(".html")
    model.export_explorer(_destination(options), options.title)
    print(options.out)


def _destination(options: argparse.Namespace) -> Path:
    path = as_path(options.out)
    if os.path.exists(path) and path.samefile(as_path(options.model)):
        raise HDGPGDError(f"{path} is the model itself. Name another file with -o.")
    return path


def _grid(model: Model, options: argparse.Namespace) -> dict[str, Array]:
    """Every combination of the values, as a column for each parameter."""
    names, lines = [each.name for each in model.parameters], {}
    for text in options.values:
        name, line = _parsed_values(text)
        if name not in names:
            raise unknown_name("parameter", name, names)
        if name in lines:
            raise HDGPGDError(f"{name} is given twice. For several values, write {name}=1,2.")
        lines[name] = line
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
    add("--format", choices=tables.FORMATS, help="default: by the file's suffix, or else table")
    add("-o", "--out", metavar="FILE", help="write to this file instead of printing")

    add = command("export", _export, "radius=2 -o flow.vtu", values=True)
    add("--modes", action="store_true", help="write the spatial modes instead of a flow")
    add("-o", "--out", metavar="FILE", required=True, help="a .vtu file, or .pvd for a sweep")

    add = command("plot", _plot, "-o figures")
    add("--plane", type=_parsed_plane, metavar="AXIS=VALUE", help="the slice of a 3D flow")
    edges = "LEFT", "RIGHT", "BOTTOM", "TOP"
    add("--window", type=float, nargs=4, metavar=edges, help="show only this part of the shape")
    add("-o", "--out", metavar="FOLDER", default="figures", help="default: figures")

    add = command("explore", _explore, "-o page.html")
    add("--title", default="Stokes flow", metavar="TEXT", help="the page's heading")
    add("-o", "--out", metavar="FILE", help="default: the model's path, ending in .html")
    return parser
