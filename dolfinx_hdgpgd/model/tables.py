"""Named columns of numbers, as aligned text, CSV or JSON."""

import csv
import io
import json
from collections.abc import Callable

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.model.summary import printable


def as_table(names: list[str], rows: Array) -> str:
    """Columns for reading, to ten digits."""
    lines = [list(map(printable, names)), *([f"{x:.10g}" for x in row] for row in rows.tolist())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join("  ".join(map(str.rjust, line, widths)) + "\n" for line in lines)


def as_csv(names: list[str], rows: Array) -> str:
    """Every digit. A name that a spreadsheet would run as a formula gets an apostrophe first."""
    header = [
        f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
        for name in map(printable, names)
    ]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows.tolist()])
    return text.getvalue()


def as_records(names: list[str], rows: Array) -> str:
    """Every digit, as a JSON list with an object for each row."""
    records = (json.dumps(dict(zip(names, row, strict=True))) for row in rows.tolist())
    return "[\n  " + ",\n  ".join(records) + "\n]\n"


FORMATS: dict[str, Callable[[list[str], Array], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_records,
}
