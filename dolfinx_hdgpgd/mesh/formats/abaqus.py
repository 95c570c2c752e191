"""Abaqus's input files, with their sets and surfaces. meshio lacks those, and most plane cells."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.cells.connectivity import distinct_rows
from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.abaqus_deck import Keyword, sections
from dolfinx_hdgpgd.mesh.formats.abaqus_mesh import MeshedPart, elements, meshed_part, nodes
from dolfinx_hdgpgd.mesh.formats.arrays import Block, MeshArrays, rows_of
from dolfinx_hdgpgd.mesh.formats.elements import FACES, vtk_block
from dolfinx_hdgpgd.mesh.formats.faults import unsupported

_FACETS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
_RIGID_SURFACES = ("SEGMENTS", "CYLINDER", "REVOLUTION")  # they are no part of the mesh
_NONE = np.empty(0, np.int64)


def read_abaqus(path: Path) -> MeshArrays:
    """Read one part. Element sets and surfaces are the groups, and node sets if there are none."""
    part = meshed_part(sections(path))
    (numbers, points), tables = nodes(part), elements(part)
    if not tables:
        return MeshArrays(points, [])
    groups = _Grouping([_block(shape, rows_of(numbers, rows[:, 1:])) for _, shape, rows in tables])
    sets, dim = _Sets(part, numbers, tables), groups.dim

    for surface in sets.of("SURFACE"):
        for side, members, section in surface.sides:
            for block, rows in zip(groups.blocks, sets.rows(members), strict=False):
                groups.add_sides(sets.label(surface), block, rows, side, section)
    # A mesher puts a set on each *ELEMENT line. They are the groups only if there are no others.
    for is_implied in (False, True):
        taken = {each for each, _ in groups.names} if is_implied else ()
        for each in sets.of("ELSET"):
            if each.is_implied == is_implied and not each.is_internal:
                for block, rows in zip(groups.blocks, sets.rows(each.members), strict=False):
                    if block.dim not in taken:
                        groups.add(sets.label(each), block, rows)

    of_nodes = [each for each in sets.of("SURFACE") if len(each.members)]
    if all(each != dim - 1 for each, _ in groups.names):
        used = np.concatenate([rows[:, 1:].ravel() for *_, rows in tables])
        named = [each.members for each in of_nodes]
        of_nodes = [
            each
            for each in sets.of("NSET")
            if not (each.is_implied and np.isin(used, each.members).all())
            and not (each.is_internal and any(np.isin(each.members, n).all() for n in named))
        ] + of_nodes
    for facets in groups.exterior() if of_nodes else []:
        groups.blocks.append(facets)
        for each in of_nodes:
            is_inside = np.isin(numbers[facets.nodes], each.members).all(axis=1)
            groups.add(sets.label(each), facets, np.flatnonzero(is_inside))
    return MeshArrays(points, groups.blocks, groups.names)


@dataclass
class _Set:
    """A set or a surface.

    Attributes:
        key: Its keyword, whether it is the part's and not the assembly's, and its name in capitals.
        name: As it was first spelt.
        is_internal: Whether Abaqus/CAE made it for its own use.
        is_implied: Whether only a parameter of another keyword gives its members.
        members: The numbers of its nodes or elements.
        sides: Each line of a surface of elements: the side, the elements, and the section.
    """

    key: tuple[str, bool, str]
    name: str
    is_internal: bool
    is_implied: bool = True
    members: Array = field(default_factory=_NONE.copy)
    sides: list[tuple[str, Array, Keyword]] = field(default_factory=list)


class _Sets:
    """The sets and surfaces of the part and of the assembly, which may use the same names."""

    def __init__(
        self, part: MeshedPart, nodes: Array, tables: list[tuple[Keyword, str, Array]]
    ) -> None:
        self._part, self._tables = part, tables
        self._sets: dict[tuple[str, bool, str], _Set] = {}
        labels = np.concatenate([rows[:, 0] for *_, rows in tables])
        self._numbers = {"NSET": nodes, "ELSET": labels}
        for is_own, scope in ((True, part.sections), (False, part.assembly)):
            # A surface may come before the sets that it names.
            for section in sorted(scope, key=lambda each: each.keyword == "SURFACE"):
                self._read(section, is_own)
        distinct, counts = np.unique(labels, return_counts=True)
        if (counts > 1).any() and (self.of("ELSET") or self.of("SURFACE")):
            number = distinct[counts > 1][0]
            section = [section for section, _, rows in tables if number in rows[:, 0]][-1]
            raise section.fault(f"defines element {number} a second time")

    def of(self, keyword: str) -> list[_Set]:
        return [each for each in self._sets.values() if each.key[0] == keyword]

    def rows(self, members: Array) -> list[Array]:
        """Which elements of each table have these numbers."""
        return [np.flatnonzero(np.isin(rows[:, 0], members)) for *_, rows in self._tables]

    def label(self, found: _Set) -> str:
        """The group's name. The part's takes that of its instance if the assembly has it too."""
        keyword, is_own, name = found.key
        other = self._sets.get((keyword, False, name), found)
        is_alike = not found.sides and np.array_equal(other.members, found.members)
        has_twin = is_own and other is not found and not is_alike
        return f"{self._part.name}.{found.name}" if has_twin and self._part.name else found.name

    def _entry(self, section: Keyword, keyword: str, parameter: str, is_own: bool) -> _Set:
        name = section.required(parameter)
        key = keyword, is_own, name.upper()
        is_internal = "INTERNAL" in section.options or name.startswith("_")
        return self._sets.setdefault(key, _Set(key, name, is_internal))

    def _read(self, section: Keyword, is_own: bool) -> None:
        keyword, options = section.keyword, section.options
        if keyword == "SURFACE":
            return self._read_surface(section, is_own)
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(keyword, keyword)
        if keyword == "SYSTEM" or (kind != keyword and kind not in options):
            return None
        found = self._entry(section, kind, kind, is_own)
        if keyword == "NODE":
            members = section.integers([row[0] for row in section.rows if is_own])
        elif keyword == "ELEMENT":
            members = next((rows[:, 0] for own, _, rows in self._tables if own is section), _NONE)
        elif keyword == "NSET" and "ELSET" in options:
            rows = self.rows(self._members(section, "ELSET", [options["ELSET"]], is_own))
            parts = zip(self._tables, rows, strict=True)
            members = np.concatenate([table[own, 1:].ravel() for (*_, table), own in parts])
        else:
            words = [word for row in section.rows for word in row if word]
            members, found.is_implied = self._members(section, kind, words, is_own), False
        found.members = np.union1d(found.members, members)
        return None

    def _read_surface(self, section: Keyword, is_own: bool) -> None:
        kind = section.options.get("TYPE", "ELEMENT").upper()
        if kind in _RIGID_SURFACES:
            return
        if kind not in ("ELEMENT", "NODE") or not section.rows:
            what = f"a *SURFACE of the type {kind}" if section.rows else "a *SURFACE without data"
            raise unsupported(section.place, what, "List its elements and their faces.")
        found = self._entry(section, "SURFACE", "NAME", is_own)
        by_side: dict[str, list[str]] = {}
        for name, side, *_ in ([*row, ""] for row in section.rows):
            by_side.setdefault(side.upper(), []).append(name)
        for side, words in by_side.items():
            if kind == "NODE":
                members = self._members(section, "NSET", words, is_own)
                found.members = np.union1d(found.members, members)
            else:
                found.sides.append((side, self._members(section, "ELSET", words, is_own), section))

    def _members(self, section: Keyword, kind: str, words: list[str], is_own: bool) -> Array:
        """The part's numbers in a list of numbers, of ranges, or of other sets."""
        ours, instance = self._part.name.upper(), section.options.get("INSTANCE", "").upper()
        if ours and instance not in ("", ours):
            return _NONE
        is_own = is_own or bool(instance)
        is_numbered = is_own or not ours  # or else plain numbers are the assembly's own
        if "GENERATE" in section.options:
            return _generated(section, self._numbers[kind]) if is_numbered else _NONE
        parts = [section.integers([word for word in words if word.isdigit() and is_numbered])]
        for word in (word.upper() for word in words if not word.isdigit()):
            prefix, _, name = word.partition(".")
            if ours and word.startswith(f"{ours}."):
                prefix, name = ours, word.removeprefix(f"{ours}.")
            keys = (kind, is_own, word), (kind, True, word), (kind, True, name)
            is_ours = not ours or prefix == ours
            if found := next(filter(None, map(self._sets.get, keys[: 2 + is_ours])), None):
                parts.append(found.members)
            elif is_ours and name.isdigit():
                parts.append(section.integers([name]))
            elif is_ours or not name:  # or else it belongs to an instance without a mesh
                raise section.fault(f"names the set {word!r}, which is not defined before it")
        return np.concatenate(parts)


def _generated(section: Keyword, numbers: Array) -> Array:
    """The `numbers` that lie in the ranges of a set with GENERATE."""
    is_member = np.zeros(len(numbers), bool)
    for row in section.rows:
        first, last, step = section.integers([*row, "", ""][:3])
        if len(row) > 3 or not 0 < first <= last or step < 0:
            raise section.fault("needs a first number, a last one and a step on each line")
        is_member |= (numbers >= first) & (numbers <= last) & ((numbers - first) % (step or 1) == 0)
    return numbers[is_member]


class _Grouping:
    """Puts elements and their sides in groups, which are numbered from 1 as they come."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.dim = blocks, max(block.dim for block in blocks)
        self.names: dict[tuple[int, int], str] = {}
        self._cells = [block for block in blocks if block.dim == self.dim and block.shape in FACES]
        self._tags: dict[str, int] = {}

    def add(self, name: str, block: Block, rows: Array) -> None:
        if len(rows):
            tag = self._tags.setdefault(name, len(self._tags) + 1)
            self.names[block.dim, tag] = name
            block.groups[tag] = np.union1d(block.groups.get(tag, rows), rows)

    def add_sides(self, name: str, block: Block, rows: Array, side: str, section: Keyword) -> None:
        """With no `side`, Abaqus takes the sides that no other element shares."""
        faces, numbered = FACES.get(block.shape, []), re.fullmatch(r"[SE]([1-6])", side)
        if not len(rows) or side in ("SPOS", "SNEG") or (not side and block.dim < self.dim):
            return self.add(name, block, rows)
        if numbered and int(numbered[1]) <= len(faces):
            face = faces[int(numbered[1]) - 1]
            found = [_block(_FACETS[len(face)], block.nodes[rows][:, face])]
        elif side in ("", "EDGE"):
            found = self.exterior(block, rows)
        else:
            what = f"the side {side} of a {block.shape}"
            raise unsupported(section.place, what, "Name its faces S1, S2 and so on.")
        for facets in found:
            self.blocks.append(facets)
            self.add(name, facets, np.arange(len(facets.nodes)))
        return None

    def exterior(self, block: Block | None = None, rows: Array = _NONE) -> list[Block]:
        """The sides that only one cell has: all of them, or those of these `rows` of a `block`."""
        found = []
        for size, shape in _FACETS.items():
            faces = [(c, face) for c in self._cells for face in FACES[c.shape] if len(face) == size]
            if faces:
                corners = np.concatenate([cells.nodes[:, face] for cells, face in faces])
                which = distinct_rows(np.sort(corners))[1]
                is_wanted = [
                    np.isin(np.arange(len(cells.nodes)), rows) & (cells is block) | (block is None)
                    for cells, _ in faces
                ]
                is_kept = (np.bincount(which)[which] == 1) & np.concatenate(is_wanted)
                found.append(_block(shape, corners[is_kept]))
        return found


def _block(shape: str, rows: Array) -> Block:
    # A line's middle node is between its ends. Other elements are ordered as in VTK.
    return vtk_block(shape, rows[:, [0, -1]] if shape == "interval" else rows, {})
