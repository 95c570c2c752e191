"""SU2's meshes. meshio drops the names of their markers."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.mesh.arrays import Block, MeshArrays
from dolfinx_hdgpgd.mesh.shapes import VERTICES, vtk_block
from dolfinx_hdgpgd.mesh.text import check_utf8, decode

_SHAPES = {
    "3": "interval",
    "5": "triangle",
    "9": "quadrilateral",
    "10": "tetrahedron",
    "12": "hexahedron",
    "13": "prism",
    "14": "pyramid",
}


def read_su2(path: Path) -> MeshArrays:
    """Read a mesh of one zone. Its markers are numbered from 1."""
    numbered = enumerate(decode(path.read_bytes()).split("\n"), 1)
    lines = ((n, text) for n, line in numbered if (text := line.partition("%")[0].strip()))
    dim, markers, points, blocks = 0, 0, np.empty((0, 3)), []
    names: dict[tuple[int, int], str] = {}
    for number, line in lines:
        keyword, _, value = (part.strip() for part in line.partition("="))
        if keyword == "NZONE" and int(value) > 1:
            raise ValueError("it has several zones, and only one is supported")
        if keyword == "NDIME":
            dim = int(value)
        elif keyword == "NMARK":
            markers = int(value)
        elif keyword == "NPOIN":
            points = np.array([row[:dim] for row in _rows(lines, value)], float)
        elif keyword == "NELEM":
            blocks += _blocks(_rows(lines, value), [])
        elif keyword == "MARKER_TAG":
            check_utf8(value.encode(errors="surrogateescape"), path, number)
            names[dim - 1, len(names) + 1] = value
        elif keyword == "MARKER_ELEMS":
            blocks += _blocks(_rows(lines, value), [len(names)])
    if len(names) < markers:
        raise ValueError(f"it has {len(names)} of its {markers} markers")
    return MeshArrays(points, blocks, names)


def _rows(lines: Iterator[tuple[int, str]], header: str) -> list[list[str]]:
    count = int(header.split()[0])
    rows = [line.split() for _, line in itertools.islice(lines, count)]
    if len(rows) < count:
        raise ValueError(f"it ends after {len(rows)} of {count} rows")
    return rows


def _blocks(rows: list[list[str]], groups: list[int]) -> list[Block]:
    blocks = []
    for code in dict.fromkeys(row[0] for row in rows):
        shape = _SHAPES[code]
        nodes = np.array([row[1 : len(VERTICES[shape]) + 1] for row in rows if row[0] == code], int)
        blocks.append(vtk_block(shape, nodes, dict.fromkeys(groups, np.arange(len(nodes)))))
    return blocks
