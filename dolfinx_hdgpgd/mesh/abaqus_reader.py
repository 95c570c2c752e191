"""Abaqus's input files. meshio lacks their surfaces and most plane elements."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.mesh.arrays import Block, MeshArrays, distinct_rows, rows_of
from dolfinx_hdgpgd.mesh.shapes import FACES, vtk_block
from dolfinx_hdgpgd.mesh.text import check_utf8, decode
from dolfinx_hdgpgd.parallel import Array

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron"}
_SURFACES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_FACETS = {2: "interval", 3: "triangle", 4: "quadrilateral"}


def read_abaqus(path: Path) -> MeshArrays:
    """Read one part. Element sets and surfaces are the groups, and node sets if there are none."""
    nodes: list[list[str]] = []
    elements: list[tuple[str, Array]] = []
    sets = {kind: _Sets() for kind in ("ELEMENT", "ELSET", "NSET")}
    surfaces: dict[str, list[list[str]]] = {}
    for keyword, options, rows in _sections(path):
        words = [word for row in rows for word in row]
        if keyword == "INCLUDE" or "INPUT" in options or (keyword == "INSTANCE" and rows):
            raise ValueError("included files and moved instances are not supported")
        if keyword == "NODE":
            nodes += [[*row, "0"][:4] for row in rows]
        elif keyword == "ELEMENT":
            shape, size = _kind(options["TYPE"].upper())
            elements.append((shape, np.array(words, np.int64).reshape(-1, size + 1)))
            if "ELSET" in options:
                sets[keyword].add(options["ELSET"], elements[-1][1][:, 0])
        elif keyword in sets:
            sets[keyword].add(
                options[keyword], _members(words, options, sets[keyword], sets["ELEMENT"])
            )
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            surfaces.setdefault(options["NAME"], []).extend(rows)

    table = np.array(nodes, float).reshape(-1, 4)
    numbers = table[:, 0].astype(np.int64)
    if len(np.unique(numbers)) < len(numbers):
        raise ValueError("its node numbers repeat, as with several parts. Merge them into one")
    blocks = [_block(shape, rows_of(numbers, rows[:, 1:])) for shape, rows in elements]
    labels = [rows[:, 0] for _, rows in elements]
    groups = _Groups(blocks)
    dim = max((block.dim for block in blocks), default=0)
    for name, rows in surfaces.items():
        for members, side in rows:
            wanted = _members([members], {}, sets["ELSET"], sets["ELEMENT"])
            for block, own in zip(blocks, labels, strict=False):
                groups.add_side(name, block, np.flatnonzero(np.isin(own, wanted)), side.upper())
    # A mesher puts a set on each *ELEMENT line. They are the groups only if there are no others.
    for kind in ("ELSET", "ELEMENT"):
        taken = {each for each, _ in groups.names}
        for name, wanted in sets[kind].items():
            for block, own in zip(blocks, labels, strict=False):
                if (kind == "ELSET" or block.dim not in taken) and not name.startswith("_"):
                    groups.add(name, block, np.flatnonzero(np.isin(own, wanted)))
    if all(each != dim - 1 for each, _ in groups.names):
        for facets in _exterior([block for block in blocks if block.dim == dim]):
            blocks.append(facets)
            for name, wanted in sets["NSET"].items():
                is_inside = np.isin(numbers[facets.nodes], wanted).all(axis=1)
                groups.add(name, facets, np.flatnonzero(is_inside))
    return MeshArrays(table[:, 1:], blocks, groups.names)


class _Sets(dict[str, Array]):
    """The numbers in each set. Abaqus ignores the case of a name."""

    def spelling(self, name: str) -> str:
        return next((known for known in self if known.upper() == name.upper()), name)

    def add(self, name: str, numbers: Array) -> None:
        name = self.spelling(name)
        self[name] = np.append(self.get(name, np.empty(0, np.int64)), numbers)


class _Groups:
    """Puts elements in groups, which are numbered from 1 as they come."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks
        self._tags: dict[str, int] = {}
        self.names: dict[tuple[int, int], str] = {}

    def add(self, name: str, block: Block, rows: Array) -> None:
        if len(rows):
            tag = self._tags.setdefault(name, len(self._tags) + 1)
            self.names[block.dim, tag] = name
            block.groups[tag] = np.union1d(block.groups.get(tag, rows), rows)

    def add_side(self, name: str, block: Block, rows: Array, side: str) -> None:
        if side in ("SPOS", "SNEG"):
            self.add(name, block, rows)
        elif len(rows):
            face = FACES[block.shape][int(side[1:]) - 1]
            self._blocks.append(_block(_FACETS[len(face)], block.nodes[rows][:, face]))
            self.add(name, self._blocks[-1], np.arange(len(rows)))


def _sections(path: Path) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword, with its options and its rows of data."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", decode(path.read_bytes()))
    line = 1
    for index, section in enumerate(re.split(r"(?m)^[ \t]*\*", text)):
        header, *lines = section.split("\n")
        if index:
            check_utf8(header.encode(errors="surrogateescape"), path, line)
            keyword, *options = (part.partition("=") for part in header.split(","))
            rows = [[word.strip() for word in each.split(",") if word.strip()] for each in lines]
            values = {key.strip().upper(): value.strip().strip('"') for key, _, value in options}
            yield keyword[0].strip().upper(), values, [row for row in rows if row]
        line += len(lines)


def _kind(name: str) -> tuple[str, int]:
    """The shape and the number of nodes of a type of element."""
    if match := re.match(r"[TR]2D(\d)|T3D(\d)|B[23](\d)", name):
        return "interval", 2 + (match[3] == "2") if match[3] else int(match[1] or match[2])
    match = re.fullmatch(r"(\w*C3D|\w*?[23]D|\D+)(\d+)(?:[A-Z]\w*)?", name.replace("STRI65", "S6"))
    shapes = _SOLIDS if match and match[1].endswith("C3D") else _SURFACES
    if not match or int(match[2]) not in shapes:
        raise ValueError(f"the element {name} is not supported")
    return shapes[int(match[2])], int(match[2])


def _block(shape: str, nodes: Array) -> Block:
    # A line's middle node is between its ends. Other elements are ordered as in VTK.
    return vtk_block(shape, nodes[:, [0, -1]] if shape == "interval" else nodes, {})


def _members(words: list[str], options: dict[str, str], *known: _Sets) -> Array:
    """The numbers in a set, which lists numbers, ranges of them, or other sets."""
    if "GENERATE" in options:
        ranges = np.array([*words, "1"][:3] if len(words) < 3 else words, int).reshape(-1, 3)
        return np.concatenate([np.arange(first, last + 1, step) for first, last, step in ranges])
    parts = [np.array([word for word in words if word.isdigit()], np.int64)]
    for word in filter(lambda word: not word.isdigit(), words):
        name = word.strip('"').rpartition(".")[2]  # without its instance
        found = [sets[sets.spelling(name)] for sets in known if sets.spelling(name) in sets]
        parts += found or [np.array([int(name)])]
    return np.concatenate(parts)


def _exterior(cells: list[Block]) -> list[Block]:
    """The sides that only one cell has."""
    blocks = []
    for size, shape in _FACETS.items():
        faces = [
            each.nodes[:, face] for each in cells for face in FACES[each.shape] if len(face) == size
        ]
        if faces:
            nodes = np.concatenate(faces)
            which = distinct_rows(np.sort(nodes))[1]
            blocks.append(_block(shape, nodes[np.bincount(which)[which] == 1]))
    return blocks
