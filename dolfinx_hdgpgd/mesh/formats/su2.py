"""SU2's meshes. meshio drops the names of their markers."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.mesh.formats.arrays import Block, MeshArrays
from dolfinx_hdgpgd.mesh.formats.elements import VERTICES, vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import SAVE_AS_MSH, indices, unsupported
from dolfinx_hdgpgd.mesh.formats.text import check_utf8, decode

_SHAPES = {
    "3": "interval",
    "5": "triangle",
    "9": "quadrilateral",
    "10": "tetrahedron",
    "12": "hexahedron",
    "13": "prism",
    "14": "pyramid",
}
_ONCE = ("NDIME", "NELEM", "NPOIN", "NMARK", "IZONE")
# The starts of the keywords of angles of attack, periodic maps and boxes for shape design.
_HARMLESS = ("AOA_OFFSET", "AOS_OFFSET", "NPERIODIC", "PERIODIC_INDEX", "FFD_", "BSPLINE_ORDER")
_MOST_LABELS = 2  # a row may end with its own local and global numbers

type _Row = tuple[int, list[str]]  # the number of a line, and its fields


def read_su2(path: Path) -> MeshArrays:
    """Read a mesh of one zone. Its markers are numbered from 1."""
    numbered = enumerate(decode(path.read_bytes()).split("\n"), 1)
    lines = ((n, text) for n, line in numbered if (text := line.partition("%")[0].strip()))
    header: dict[str, str] = {}
    names: list[str] = []
    points, blocks, keyword = list[_Row](), list[Block](), ""
    for number, line in lines:
        if "=" not in line:
            if keyword.startswith(_HARMLESS):
                continue
            raise ValueError(f"line {number} is not a keyword, and no count before it covers it")
        keyword, _, value = (part.strip() for part in line.partition("="))
        place = f"{path}, line {number}"
        if (keyword == "NZONE" and int(value) > 1) or (keyword in _ONCE and keyword in header):
            raise unsupported(place, "more than one zone", "Save the fluid's zone by itself.")
        header[keyword] = value
        if keyword == "NPOIN":
            if len(set(value.split())) > 1:
                raise unsupported(place, "halo points", "Save the mesh whole, and without them.")
            points = _rows(lines, value)
        elif keyword == "NELEM":
            blocks += _blocks(path, _rows(lines, value), [])
        elif keyword == "MARKER_TAG":
            check_utf8(value.encode(errors="surrogateescape"), path, number)
            names.append(value)
        elif keyword == "MARKER_ELEMS":
            blocks += _blocks(path, _rows(lines, value), [len(names)])
        elif keyword not in (*_ONCE, "NZONE") and not keyword.startswith(_HARMLESS):
            cure = "If the mesh is the same without it, delete it."
            raise unsupported(place, f"the keyword {keyword!r}", cure)
    dim = int(header["NDIME"])
    if len(names) < int(header.get("NMARK", 0)) or keyword == "MARKER_TAG":
        raise ValueError("it ends before its last marker does")
    if dim not in (2, 3):
        raise ValueError(f"its NDIME is {dim}")
    coordinates = np.array(_leading(points, dim), float).reshape(-1, dim)
    return MeshArrays(coordinates, blocks, {(dim - 1, n): name for n, name in enumerate(names, 1)})


def _rows(lines: Iterator[tuple[int, str]], header: str) -> list[_Row]:
    count = int(header.split()[0])
    rows = [(number, line.split()) for number, line in itertools.islice(lines, count)]
    if len(rows) < count:
        raise ValueError(f"it ends after {len(rows)} of {count} rows")
    return rows


def _leading(rows: list[_Row], count: int) -> list[list[str]]:
    """The first fields of each row, without the labels after them."""
    for number, words in rows:
        if not count <= len(words) <= count + _MOST_LABELS:
            raise ValueError(f"line {number} has {len(words)} numbers, and needs {count}")
    return [words[:count] for _, words in rows]


def _blocks(path: Path, rows: list[_Row], groups: list[int]) -> list[Block]:
    blocks = []
    for code in dict.fromkeys(words[0] for _, words in rows):
        own = [row for row in rows if row[1][0] == code]
        if not code.isdigit():
            raise ValueError(f"line {own[0][0]} is not an element, so a count is too large")
        if code not in _SHAPES:
            place = f"{path}, line {own[0][0]}"
            raise unsupported(place, f"an element of the type {code}", SAVE_AS_MSH)
        table = np.array(_leading(own, 1 + len(VERTICES[_SHAPES[code]])), float)
        nodes = indices(table[:, 1:], "a point")
        blocks.append(vtk_block(_SHAPES[code], nodes, dict.fromkeys(groups, np.arange(len(nodes)))))
    return blocks
