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

    def calls(self, writer, level):
        """The body of a function for `read_mesh`, in which `kernel` is one of Gmsh's."""
        size, sizes, tags, groups, calls = self.size * _SIZE_FACTORS[level], {}, {}, {}, []

        def added(curve):
            for piece in curve.pieces() if level and curve.cuts else [curve.points]:
                if piece[::-1] in tags:
                    yield -tags[piece[::-1]]
                    continue
                for point in piece:
                    sizes[point] = min(sizes.get(point, size), size * curve.fineness)
                numbers = [list(sizes).index(point) + 1 for point in piece]
                listed = numbers if "Spline" in curve.kind else str(numbers)[1:-1]
                calls.append(f"kernel.add{curve.kind}({listed})")
                tags[piece] = len(tags) + 1
                groups.setdefault(curve.group, []).append(len(tags))
                yield len(tags)

        def tags_of(curves):
            return [tag for curve in curves for tag in added(curve)]

        loops = [[tags_of(outline)] for _, outline in self.outlines]
        loops[0] += [tags_of(self.hole)] if self.hole else []
        walls, regions = tags_of(self.walls), {}
        for number, (name, _) in enumerate(self.outlines):
            listed = ", ".join(f"kernel.addCurveLoop({loop})" for loop in loops[number])
            calls.append(f"kernel.addPlaneSurface([{listed}])")
            regions.setdefault(name, []).append(number + 1)

        rows = [
            f"    ({writer.fixed(x)}, {writer.fixed(y)}, {h:.3g})," for (x, y), h in sizes.items()
        ]
        point = f"    kernel.addPoint({writer.placed('x', 'y')}, 0, {writer.times('h', 'length')})"
        calls = ["for x, y, h in [", *rows, "]:", point, *calls]
        if self.depth:
            return calls + self._extrusion(writer, groups)
        calls.append("kernel.synchronize()")
        calls += [f"gmsh.model.mesh.embed(1, {walls}, 2, 1)"] if walls else []
        calls += _groups(1, groups) + (_groups(2, regions) if len(regions) > 1 else [])
        return calls + (self._grading(writer, level) if level else [])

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


def _groups(dim, groups):
    return [
        f"for name, tags in {groups}.items():",
        f"    gmsh.model.addPhysicalGroup({dim}, tags, name=name)",
    ]
