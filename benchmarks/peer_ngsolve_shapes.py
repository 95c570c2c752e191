"""The two geometries in Netgen: a mesh of any shape, or one mesh and its deformation.

The deformations are those of the demos, and the meshes for them follow their kinks.
"""

import itertools
from dataclasses import dataclass

import ngsolve as ng
import numpy as np
from netgen import occ
from netgen.geom2d import SplineGeometry
from peer_common import Array
from scipy.interpolate import BPoly

_LENGTH, _CENTRE, _RADIUS, _SHELL, _BLOCK = 6.0, 1.5, 0.2, 0.45, 0.47  # the swimmer's
_END, _THROAT, _BALL, _BALL_SHELL, _BLENDED = 6.25, 7 / 16 * 12.5, 0.2, 0.4, 1.5  # the channel's
_MIDDLE = 1.0  # the half-width of the throats in the mesh that is deformed


@dataclass(frozen=True)
class Discretisation:
    """The choices for one solve.

    Attributes:
        order: The degree of the velocity, and of the cells.
        near: The cell size on a sphere, as a multiple of its radius.
        far: The largest cell size.
        grading: Netgen's limit on how fast cells grow.
        ends: The cell size on the channel's inlet.
        shell: That at the edge of a sphere's shell, in a mesh that is deformed.
    """

    order: int
    near: float
    far: float
    grading: float
    ends: float | None = None
    shell: float | None = None


def swimmer_mesh(point: Array, choice: Discretisation) -> ng.Mesh:
    """A mesh of the shape at `point`."""
    upstream, downstream, centre = _spheres(point)
    geometry = SplineGeometry()
    add = geometry.AppendPoint
    first = last = add(-_LENGTH, 0)
    for name, x, r in ("upstream", -centre, upstream), ("downstream", centre, downstream):
        arc = [add(x + r * i, r * j) for i, j in [(-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0)]]
        geometry.Append(["line", last, arc[0]], bc="axis")
        for quarter in arc[:3], arc[2:]:
            geometry.Append(["spline3", *quarter], bc=name, maxh=choice.near * r)
        last = arc[-1]
    corners = [last, add(_LENGTH, 0), add(_LENGTH, 2), add(-_LENGTH, 2), first]
    for i, name in enumerate(["axis", "outlet", "wall", "inlet"]):
        geometry.Append(["line", *corners[i : i + 2]], bc=name)
    return _meshed(geometry, choice)


def swimmer_reference(choice: Discretisation) -> tuple[ng.Mesh, list[tuple]]:
    """One mesh for all shapes, and the modes that `swimmer_factors` multiply."""
    cuts = [-_LENGTH, -_CENTRE - _BLOCK, _BLOCK - _CENTRE, _CENTRE - _BLOCK, _CENTRE + _BLOCK]
    strips = [
        occ.MoveTo(a, 0).Rectangle(b - a, 2).Face() for a, b in itertools.pairwise([*cuts, _LENGTH])
    ]
    for strip in strips:
        strip.edges.Min(occ.Y).name, strip.edges.Max(occ.Y).name = "axis", "wall"
    strips[0].edges.Min(occ.X).name, strips[-1].edges.Max(occ.X).name = "inlet", "outlet"
    faces = strips[::2]
    for strip, name, x in (strips[1], "upstream", -_CENTRE), (strips[3], "downstream", _CENTRE):
        shell, ball = (occ.Circle((x, 0), r).Face() for r in (_SHELL, _RADIUS))
        ball.edges.name, ball.edges.maxh = name, choice.near * _RADIUS
        shell.edges.maxh = choice.shell or choice.far
        faces += [strip - shell, strip * shell - ball]
    mesh = _meshed(occ.OCCGeometry(occ.Glue(faces), dim=2), choice)
    along = ng.IfPos(ng.x, ng.x, -ng.x)
    shift = _least(1, _least(along / (_CENTRE - _BLOCK), (_LENGTH - along) / (_LENGTH - cuts[-1])))
    growths = [_growth((ng.x - x, ng.y), _RADIUS, _SHELL) for x in (-_CENTRE, _CENTRE)]
    return mesh, [*growths, (ng.IfPos(ng.x, shift, -shift), 0)]


def swimmer_factors(point: Array) -> Array:
    """Those of the modes of `swimmer_reference`."""
    return np.subtract(_spheres(point), (_RADIUS, _RADIUS, _CENTRE))


def channel_mesh(point: Array, choice: Discretisation) -> ng.Mesh:
    """A mesh of a quarter of the shape at `point`."""
    radius = (point[0] + 2) / 10
    fluid = _duct(0.5 + point[1], choice) - _named_ball(radius, choice)
    return _meshed(occ.OCCGeometry(fluid), choice, optsteps3d=1)


def channel_reference(choice: Discretisation) -> tuple[ng.Mesh, list[tuple]]:
    """One mesh for all shapes, and the modes that `channel_factors` multiply."""
    duct, shell = _duct(_MIDDLE, choice), _ball(_BALL_SHELL)
    shell.faces.maxh = choice.shell or choice.far
    fluid = occ.Glue([duct - shell, duct * shell - _named_ball(_BALL, choice)])
    rise = (1 - ng.cos(np.pi * _least(ng.IfPos(ng.x, ng.x, -ng.x) / _THROAT, 1))) / 2
    t = (ng.sqrt(ng.x**2 + ng.y**2) - _BALL_SHELL) / (_BLENDED - _BALL_SHELL)
    t = ng.IfPos(t, _least(t, 1), 0)
    widening = 0, rise * ng.y / (2 + (_MIDDLE - 2) * rise) * t**2 * (3 - 2 * t), 0
    mesh = _meshed(occ.OCCGeometry(fluid), choice, optsteps3d=1)
    return mesh, [_growth((ng.x, ng.y, ng.z), _BALL, _BALL_SHELL), widening]


def channel_factors(point: Array) -> Array:
    """Those of the modes of `channel_reference`."""
    return np.array([point[0] / 10, 0.5 + point[1] - _MIDDLE])


def _meshed(geometry: object, choice: Discretisation, **more: int) -> ng.Mesh:
    # On one core, the threads of the parallel mesher waste a second.
    settings = {"curvaturesafety": 0.1, "segmentsperedge": 0.1, "parallel_meshing": False}
    mesh = geometry.GenerateMesh(maxh=choice.far, grading=choice.grading, **settings, **more)
    return ng.Mesh(mesh).Curve(choice.order)


def _spheres(point: Array) -> tuple[float, float, float]:
    """The radii upstream and downstream, and the distance of their centres from the origin."""
    downstream = -0.0372 * point[0] ** 2 + 0.0968 * point[0] + 0.25
    return np.cbrt(1 / 32 - downstream**3), downstream, _CENTRE - point[1] / 2


def _least(first: object, second: object) -> ng.CoefficientFunction:
    return ng.IfPos(first - second, second, first)


def _growth(arm: tuple, radius: float, shell: float) -> tuple:
    distance = ng.Norm(ng.CF(arm))
    size = ng.IfPos(shell - distance, (shell - distance) / distance, 0) / (shell - radius)
    return tuple(size * each for each in arm)


def _duct(narrow: float, choice: Discretisation) -> occ.TopoDS_Shape:
    # A Bézier curve is much quicker to mesh than a spline, and this one is the cosine to 1e-8.
    t = (1 - np.cos(np.linspace(0, np.pi, 15))) / 2
    wall = (2 + narrow) / 2 + (2 - narrow) / 2 * np.cos(np.pi * (2 * t - 1))
    poles = np.linalg.solve(BPoly(np.eye(len(t))[:, None], [0, 1])(t), wall)
    along = np.linspace(-_THROAT, _THROAT, len(t))
    curve = [occ.Pnt(x, y, 0) for x, y in zip(along, poles, strict=True)]
    corners = [(_END, narrow), (_END, 0), (-_END, 0), (-_END, narrow)]
    path = [curve[-1], *(occ.Pnt(x, y, 0) for x, y in corners), curve[0]]
    edges = [occ.BezierCurve(curve), *(occ.Segment(*pair) for pair in itertools.pairwise(path))]
    duct = occ.Face(occ.Wire(edges)).Extrude(occ.Vec(0, 0, 0.5))
    duct.faces.name = "wall"
    duct.faces.Min(occ.X).name, duct.faces.Max(occ.X).name = "inlet", "outlet"
    duct.faces.Min(occ.Y).name, duct.faces.Min(occ.Z).name = "plane_y", "plane_z"
    duct.faces.Min(occ.X).maxh = choice.ends or choice.far
    return duct


def _ball(radius: float) -> occ.TopoDS_Shape:
    """Turned so that its seam and its poles lie outside the quarter, or on its edges."""
    return occ.Sphere((0, 0, 0), radius).Rotate(occ.Axis((0, 0, 0), occ.Z), -90)


def _named_ball(radius: float, choice: Discretisation) -> occ.TopoDS_Shape:
    ball = _ball(radius)
    ball.faces.name, ball.faces.maxh = "sphere", choice.near * radius
    return ball
