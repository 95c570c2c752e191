"""Medit's meshes, as text or binary. meshio drops their curved cells, and refuses many of Mmg's."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.arrays import MOST_REGIONS, MeshArrays, tagged_rows
from dolfinx_hdgpgd.mesh.formats.elements import vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import SAVE_AS_MSH, indices, unsupported
from dolfinx_hdgpgd.mesh.formats.text import decode

# Each keyword's shape and number of nodes, which are in VTK's order, and its code in binary files.
_ELEMENTS = {
    "Edges": ("interval", 2, 5),
    "Triangles": ("triangle", 3, 6),
    "Quadrilaterals": ("quadrilateral", 4, 7),
    "Tetrahedra": ("tetrahedron", 4, 8),
    "Prisms": ("prism", 6, 9),
    "Hexahedra": ("hexahedron", 8, 10),
    "Pyramids": ("pyramid", 5, 49),
    "EdgesP2": ("interval", 3, 25),
    "TrianglesP2": ("triangle", 6, 24),
    "TetrahedraP2": ("tetrahedron", 10, 30),
}
_DIMENSION, _VERTICES, _END = 3, 4, 54
# What only guides a mesher, or holds a solution: by the start of its name, and by its codes.
_HARMLESS = re.compile(
    "Corners|Ridges|Required|Normal|Tangent|AngleOfCornerBound|SubDomainFrom|BoundingBox|Periodic|"
    r"\w+OnGeometric|(?:D|I|HO)?SolAt|Iterations|Time"
)
_HARMLESS_CODES = {*range(13, 24), 26, 28, 29, *range(40, 45), 50, *range(55, 79), *range(81, 86)}


def read_medit(path: Path) -> MeshArrays:
    """Read a mesh. The references of its elements are their tags."""
    tables = list(_binary_tables(path) if path.suffix.lower() == ".meshb" else _text_tables(path))
    points = [table[:, :-1] for keyword, table in tables if keyword == "Vertices"]
    if len(points) != 1:
        raise ValueError(f"it has {len(points)} tables of Vertices")
    tables = [(keyword, table) for keyword, table in tables if keyword != "Vertices"]
    has_tags = len({tag for _, table in tables for tag in np.unique(table[:, -1])}) <= MOST_REGIONS
    blocks = [
        vtk_block(
            _ELEMENTS[keyword][0],
            indices(table[:, :-1], "a vertex") - 1,
            tagged_rows(table[:, -1]) if has_tags else {},
        )
        for keyword, table in tables
    ]
    return MeshArrays(points[0], blocks)


def _text_tables(path: Path) -> Iterator[tuple[str, Array]]:
    """The vertices and each kind of element, with a row for each that ends with its reference."""
    text = re.sub(r"(?m)^\s*(?:Identifier|Geometry)\s+.*|#.*", "", decode(path.read_bytes()))
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]\w*)(?!\S)", text)
    header: dict[str, int] = {}
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        keyword = keyword.replace("Hexaedra", "Hexahedra")
        if keyword == "End":
            return
        if keyword in ("MeshVersionFormatted", "Dimension"):
            header[keyword] = int(body)
        elif keyword == "Vertices" or keyword in _ELEMENTS:
            width = 1 + (_ELEMENTS[keyword][1] if keyword in _ELEMENTS else header["Dimension"])
            count, *words = body.split() or ["0"]
            if keyword in _ELEMENTS and len(words) >= int(count) * (2 * width - 1) > 0:
                raise unsupported(path, f"{keyword} with more than {width - 1} nodes", SAVE_AS_MSH)
            if len(words) != int(count) * width:
                raise ValueError(f"its {count} {keyword} have {len(words)} numbers")
            table = np.array(words, float).reshape(-1, width)
            if keyword == "Vertices" and header["MeshVersionFormatted"] < 2:
                table = table.astype(np.float32).astype(float)  # the precision of that version
            yield keyword, table
        elif not _HARMLESS.match(keyword):
            raise unsupported(path, f"the keyword {keyword}", SAVE_AS_MSH)


def _binary_tables(path: Path) -> Iterator[tuple[str, Array]]:
    """The tables of a binary file. Each keyword's code is followed by the position of the next."""
    data = path.read_bytes()
    endian = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    version = int.from_bytes(data[4:8], "little" if endian == "<" else "big")
    if endian is None or not 1 <= version <= 4:
        raise ValueError("it does not begin as Medit's binary files do")
    word, real = f"{endian}i4", f"{endian}f{4 if version == 1 else 8}"
    position, integer = (np.dtype(f"{endian}i{8 if version >= n else 4}") for n in (3, 4))
    keywords = {code: keyword for keyword, (*_, code) in _ELEMENTS.items()}
    start, dim = 8, 0
    while (code := int(np.frombuffer(data, word, 1, start)[0])) != _END:
        body = start + 4 + position.itemsize
        following = int(np.frombuffer(data, position, 1, start + 4)[0])
        if code == _DIMENSION:
            dim, following = int(np.frombuffer(data, word, 1, body)[0]), body + 4
        elif code == _VERTICES or code in keywords:
            keyword = keywords.get(code, "Vertices")
            kind = (real, dim) if code == _VERTICES else (integer, _ELEMENTS[keyword][1])
            row = np.dtype([("values", kind[0], (kind[1],)), ("reference", integer)])
            count = int(np.frombuffer(data, integer, 1, body)[0])
            rows = np.frombuffer(data, row, count, body + integer.itemsize)
            following = body + integer.itemsize + rows.nbytes
            yield keyword, np.column_stack([rows["values"], rows["reference"]]).astype(float)
        elif code not in _HARMLESS_CODES:
            raise unsupported(path, f"the keyword with the code {code}", SAVE_AS_MSH)
        if not start < following <= len(data):
            raise ValueError("it is cut off")
        start = following
        if start == len(data):
            return
