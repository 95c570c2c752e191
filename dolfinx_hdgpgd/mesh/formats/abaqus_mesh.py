"""The nodes and elements of an Abaqus input file, where its assembly puts them."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mesh.formats.abaqus_deck import FLATTEN, Keyword
from dolfinx_hdgpgd.mesh.formats.faults import unsupported

_LINES = {2: "interval", 3: "interval"}
_SURFACES = {3: "triangle", 6: "triangle"} | dict.fromkeys((4, 8, 9), "quadrilateral")
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= {8: "hexahedron", 20: "hexahedron"}
# The families of elements whose names go on with their number of nodes.
_FAMILIES = {
    "(?:T|RB)[23]D|R2D|[AD]C1D|F2D|RAX": _LINES,
    "CP[ES]|CPEG|(?:A|D|DC)?CG?AX|(?:A|D|DC|EM|F)?C2D|COH2D|D?S|STRI|(?:M|SFM|R)3D": _SURFACES,
    "(?:A|D|DC|E|EM|F|Q)?C3D|SC|CSS": _SOLIDS,
}
_INCOMPLETE = "From Gmsh, save the mesh as .msh, or with Mesh.SecondOrderIncomplete = 1."
_WITHOUT_EXTENT = re.compile("MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|GAP")


@dataclass(frozen=True)
class MeshedPart:
    """The one part that has a mesh.

    Attributes:
        sections: The keywords of the part and of its instance.
        instance: The *INSTANCE that places it, if any.
        assembly: The sections outside all parts and instances, unless they are the part's own.
    """

    sections: list[Keyword]
    instance: Keyword | None
    assembly: list[Keyword]

    @property
    def name(self) -> str:
        """The name by which the assembly refers to the part."""
        return self.instance.options.get("NAME", "") if self.instance else ""


def meshed_part(sections: list[Keyword]) -> MeshedPart:
    """The part with elements. Nodes outside it are reference points, and are left out."""
    outside: list[Keyword] = []
    scopes: list[tuple[Keyword, list[Keyword]]] = []
    current = outside
    for section in sections:
        if section.keyword in ("PART", "INSTANCE"):
            scopes.append((section, current := []))
        elif section.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(section)
    if current is not outside:
        raise scopes[-1][0].fault("never ends, so the file may be cut off")
    definitions = [(head, own) for head, own in scopes if head.keyword == "PART"]
    by_name = {head.options.get("NAME", "").upper(): own for head, own in definitions}
    parts = [
        MeshedPart(by_name.get(head.required("PART").upper(), []) + own, head, outside)
        for head, own in scopes
        if head.keyword == "INSTANCE"
    ] or [MeshedPart(own, None, outside) for _, own in definitions]
    parts = [part for part in (*parts, MeshedPart(outside, None, [])) if _element_sections(part)]
    if len(parts) > 1:
        second = parts[1].instance or parts[1].sections[0]
        raise unsupported(second.place, "a second part or instance", "Merge them into one.")
    return parts[0] if parts else MeshedPart([], None, [])


def nodes(part: MeshedPart) -> tuple[Array, Array]:
    """The numbers of the nodes, and their global coordinates."""
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    origin, axes = np.zeros(3), np.eye(3)
    for section in part.sections:
        if section.keyword == "SYSTEM":
            origin, axes = _local_system(section)
        elif section.keyword == "NODE":
            numbers.append(section.integers([row[0] for row in section.rows]))
            points.append(origin + _rectangular(section) @ axes)
            distinct, counts = np.unique(np.concatenate(numbers), return_counts=True)
            if (counts > 1).any():
                raise section.fault(f"defines node {distinct[counts > 1][0]} a second time")
    return np.concatenate(numbers), _placed(np.concatenate(points), part.instance)


def elements(part: MeshedPart) -> list[tuple[Keyword, str, Array]]:
    """Each table's section, its shape, and the number and then the nodes of each element."""
    tables = []
    for section in _element_sections(part):
        shape, size = _kind(section)
        words = section.integers([word for row in section.rows for word in row])
        # An element may take several lines, but it ends with one.
        ends = np.cumsum([len(row) for row in section.rows])
        if (ends % (size + 1) == 0).sum() * (size + 1) != len(words):
            what = f"an element of the type {section.options['TYPE']} without exactly {size} nodes"
            raise unsupported(section.place, what, _INCOMPLETE)
        tables.append((section, shape, words.reshape(-1, size + 1)))
    return tables


def _element_sections(part: MeshedPart) -> list[Keyword]:
    tables = (each for each in part.sections if each.keyword == "ELEMENT" and each.rows)
    return [each for each in tables if not _WITHOUT_EXTENT.match(each.required("TYPE").upper())]


def _kind(section: Keyword) -> tuple[str, int]:
    """The shape and the number of nodes of the section's type of element."""
    name = section.required("TYPE").upper()
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "interval", 3 if beam[1] == "2" else 2
    for family, shapes in _FAMILIES.items():
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]\w*)?", name.replace("STRI65", "S6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    cure = f"Use continuum elements such as CPE3 or C3D10. {_INCOMPLETE}"
    raise unsupported(section.place, f"elements of the type {name}", cure)


def _rectangular(section: Keyword) -> Array:
    """The coordinates of a *NODE table along the axes of the local system."""
    points, system = section.reals(slice(1, 4)), section.options.get("SYSTEM", "R").upper()
    if system == "C":
        radius, angle = points[:, 0], np.radians(points[:, 1])
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])
    if system != "R":
        raise unsupported(section.place, f"*NODE with SYSTEM={system}", FLATTEN)
    return points


def _local_system(section: Keyword) -> tuple[Array, Array]:
    """The origin of a *SYSTEM, and its axes as rows. One without data restores the global one."""
    if not section.rows:
        return np.zeros(3), np.eye(3)
    table = section.reals(slice(0, 6))
    origin, on_x = table[0, :3], table[0, 3:]
    if len(section.rows) == 1 and len(section.rows[0]) <= 3:
        return origin, np.eye(3)
    z = np.cross(on_x - origin, table[1, :3] - origin) if len(table) > 1 else np.eye(3)[2]
    y = np.cross(z, on_x - origin)
    if not y.any():
        raise section.fault("has points that fix no axes")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: Array, instance: Keyword | None) -> Array:
    """An *INSTANCE translates its part, and then turns it about the line through two points."""
    if instance is None or not instance.rows:
        return points
    table = instance.reals(slice(0, 7))
    if len(instance.rows[0]) > 3 or len(table) > 2:
        raise instance.fault("needs a line for its translation, and then one for its rotation")
    points = points + table[0, :3]
    if len(table) == 1 or not table[1, 6]:
        return points
    start, axis = table[1, :3], table[1, 3:6] - table[1, :3]
    if not axis.any():
        raise instance.fault("has no axis of rotation")
    turn = Rotation.from_rotvec(table[1, 6] * axis / np.linalg.norm(axis), degrees=True)
    return start + turn.apply(points - start)
