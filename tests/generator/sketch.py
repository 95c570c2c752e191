"""A plane geometry, and the calls of Gmsh that build it. A point is a pair of formulas."""

import itertools
from dataclasses import dataclass, field

Point = tuple[str, str]

# By how much each level of the judge's meshes shrinks the cells at a singular point.
MILD, SHARP, SEVERE = 0.25, 0.03, 0.002
_SIZE_FACTORS = (1.0, 0.85, 0.65, 0.42)  # of all other cells, by level
_SMALLEST = 1e-7
_GROWTH = 0.75  # of the size, with the distance from a singular point


@dataclass(frozen=True)
class Curve:
    """A part of the boundary `group`.

    Attributes:
        kind: "Line", "CircleArc" (start, centre, end), "Spline" or "BSpline".
        fineness: The size of its cells, against the sketch's.
        cuts: Points of a line or an arc at which the judge's meshes have a vertex.
    """

    group: str
    points: tuple[Point, ...]
    kind: str = "Line"
    fineness: float = 1.0
    cuts: tuple[Point, ...] = ()

    def pieces(self):
        start, *centre, end = self.points
        ends = itertools.pairwise([start, *self.cuts, end])
        return [(first, *centre, last) for first, last in ends]


def lines(group, *points):
    return [Curve(group, pair) for pair in itertools.pairwise(points)]


def arcs(group, centre, *points):
    pairs = itertools.pairwise(points)
    return [Curve(group, (start, centre, end), "CircleArc", 0.5) for start, end in pairs]


@dataclass
class _Entities:
    """A sketch as Gmsh numbers it, from 1. A surface is a list of loops."""

    sizes: dict[Point, float] = field(default_factory=dict)
    curves: list[tuple[str, list[int]]] = field(default_factory=list)
    surfaces: list[list[list[int]]] = field(default_factory=list)
    walls: list[int] = field(default_factory=list)
    groups: dict[str, list[int]] = field(default_factory=dict)
    regions: dict[str, list[int]] = field(default_factory=dict)


@dataclass
class Sketch:
    """The fluid.

    Attributes:
        outlines: The name and the closed outline of each surface.
        hole: A closed outline within the first surface.
        walls: Curves inside the first surface.
        singular: Points to which the judge's meshes are graded, and how steeply.
        depth: A formula, if the one surface is extruded. The two new faces are "sides".
        size: That of the cells.
    """

    outlines: list[tuple[str, list[Curve]]] = field(default_factory=list)
    hole: list[Curve] = field(default_factory=list)
    walls: list[Curve] = field(default_factory=list)
    singular: dict[Point, float] = field(default_factory=dict)
    depth: str | None = None
    size: float = 0.3

    @property
    def curves(self):
        return [c for _, outline in self.outlines for c in outline] + self.hole + self.walls

    @property
    def is_curved(self):
        return any(curve.kind != "Line" for curve in self.curves)

    def _numbered(self, level):
        size, found, tags = self.size * _SIZE_FACTORS[level], _Entities(), {}

        def added(curve):
            for piece in curve.pieces() if level and curve.cuts else [curve.points]:
                if piece[::-1] in tags:
                    yield -tags[piece[::-1]]
                    continue
                for point in piece:
                    found.sizes[point] = min(found.sizes.get(point, size), size * curve.fineness)
                found.curves.append((curve.kind, [list(found.sizes).index(p) + 1 for p in piece]))
                tags[piece] = len(tags) + 1
                found.groups.setdefault(curve.group, []).append(len(tags))
                yield len(tags)

        def tags_of(curves):
            return [tag for curve in curves for tag in added(curve)]

        found.surfaces = [[tags_of(outline)] for _, outline in self.outlines]
        found.surfaces[0] += [tags_of(self.hole)] if self.hole else []
        found.walls = tags_of(self.walls)
        for number, (name, _) in enumerate(self.outlines if len(self.outlines) > 1 else []):
            found.regions.setdefault(name, []).append(number + 1)
        return found

    def calls(self, writer, level):
        """The body of a function for `read_mesh`, in which `kernel` is one of Gmsh's."""
        found = self._numbered(level)
        calls = [
            "for x, y, h in [",
            *(
                f"    ({writer.fixed(x)}, {writer.fixed(y)}, {h:.3g}),"
                for (x, y), h in found.sizes.items()
            ),
            "]:",
            f"    kernel.addPoint({writer.placed('x', 'y')}, 0, {writer.times('h', 'length')})",
        ]
        for kind, numbers in found.curves:
            calls.append(f"kernel.add{kind}({numbers if 'Spline' in kind else _listed(numbers)})")
        for loops in found.surfaces:
            listed = ", ".join(f"kernel.addCurveLoop({loop})" for loop in loops)
            calls.append(f"kernel.addPlaneSurface([{listed}])")
        if self.depth:
            return calls + self._extrusion(writer, found.groups)
        calls.append("kernel.synchronize()")
        calls += [f"gmsh.model.mesh.embed(1, {found.walls}, 2, 1)"] if found.walls else []
        calls += _groups(1, found.groups) + (_groups(2, found.regions) if found.regions else [])
        return calls + (self._grading(writer, level) if level else [])

    def statements(self, writer):
        """The same in Gmsh's own language, for the user's mesh of a plane sketch."""
        found, lines, loop_tags = self._numbered(0), [], itertools.count(1, 10)
        for tag, (point, size) in enumerate(found.sizes.items(), start=1):
            size = writer.number(float(f"{size:.3g}"), "length")
            lines.append(f"Point({tag}) = {{{writer.in_geo(*point)}, 0, {size}}};")
        for tag, (kind, numbers) in enumerate(found.curves, start=1):
            lines.append(f"{kind.removesuffix('Arc')}({tag}) = {{{_listed(numbers)}}};")
        for tag, loops in enumerate(found.surfaces, start=1):
            tags = [next(loop_tags) for _ in loops]
            pairs = zip(tags, loops, strict=True)
            lines += [f"Curve Loop({each}) = {{{_listed(loop)}}};" for each, loop in pairs]
            lines.append(f"Plane Surface({tag}) = {{{_listed(tags)}}};")
        lines += [f"Curve{{{_listed(found.walls)}}} In Surface{{1}};"] * bool(found.walls)
        for kind, groups in ("Curve", found.groups), ("Surface", found.regions):
            lines += [f'Physical {kind}("{n}") = {{{_listed(t)}}};' for n, t in groups.items()]
        return lines

    def _extrusion(self, writer, groups):
        depth = writer.times(writer.fixed(self.depth), "length")
        faces = ", ".join(f"{name!r}: [made[{tag + 1}]]" for name, (tag,) in groups.items())
        return [
            f"made = [tag for _, tag in kernel.extrude([(2, 1)], 0, 0, {depth})]",
            "kernel.synchronize()",
            *_groups(2, f"{{{faces}, 'sides': [1, made[0]]}}"),
        ]

    def _grading(self, writer, level):
        sizes = {p: max(self.size * ratio**level, _SMALLEST) for p, ratio in self.singular.items()}
        if not sizes:
            return []
        rows = [
            f"    (*{writer.position(*point)}, {writer.number(size, 'length')}),"
            for point, size in sizes.items()
        ]
        return [
            "singular = [",
            *rows,
            "]",
            "gmsh.option.setNumber('Mesh.LcIntegrationPrecision', 1e-3)",
            "gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: min(",
            f"    size, *(h + {_GROWTH} * hypot(x - a, y - b) for a, b, h in singular)))",
        ]


def _listed(numbers):
    return ", ".join(map(str, numbers))


def _groups(dim, groups):
    return [
        f"for name, tags in {groups}.items():",
        f"    gmsh.model.addPhysicalGroup({dim}, tags, name=name)",
    ]
