"""Small meshes for the tests of the geometry, and ways to save and measure them."""

from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import gmsh
import numpy as np

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells.simplex import CELL_TYPES, gradients_at, lagrange
from dolfinx_hdgpgd.core.parallel import gathered, on_root
from dolfinx_hdgpgd.mesh.source import SizeField

MESHES = Path(__file__).parents[2] / "meshes"

ANNULUS = """DefineConstant[ inner = 1, outer = 2, offset = 0, h = 0.4 ];
Point(1) = {offset, 0, 0};  Point(2) = {0, 0, 0};
For i In {0:3}
  Point(10 + i) = {offset + inner * Cos(i * Pi / 2), inner * Sin(i * Pi / 2), 0, h};
  Point(20 + i) = {outer * Cos(i * Pi / 2), outer * Sin(i * Pi / 2), 0, h};
EndFor
For i In {0:3}
  Circle(10 + i) = {10 + i, 1, 10 + (i + 1) % 4};
  Circle(20 + i) = {20 + i, 2, 20 + (i + 1) % 4};
EndFor
Curve Loop(1) = {10:13};  Curve Loop(2) = {20:23};
Plane Surface(1) = {2, 1};
Physical Curve("inner") = {10:13};
Physical Curve("outer") = {20:23};
Physical Surface("fluid") = {1};
"""

# Two unit squares side by side, the second one clockwise. The outlet has no name.
SQUARE = """Point(1) = {0, 0, 0, 0.5};  Point(2) = {1, 0, 0, 0.5};  Point(3) = {2, 0, 0, 0.5};
Point(4) = {2, 1, 0, 0.5};  Point(5) = {1, 1, 0, 0.5};  Point(6) = {0, 1, 0, 0.5};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};  Curve Loop(2) = {7, -4, -3, -2};
Plane Surface(1) = {1};  Plane Surface(2) = {2};
Physical Curve("walls", 1) = {1, 2, 4, 5};
Physical Curve("inlet", 2) = {6};
Physical Curve("interface", 3) = {7};
Physical Curve(20) = {3};
Physical Surface("left") = {1};  Physical Surface("right") = {2};
"""

# A box with an octant of the unit ball cut from its corner.
BALL_IN_BOX = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 3, 3};
Sphere(2) = {0, 0, 0, 1};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
e = 1e-3;
ball() = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, 1 + e};
flat() = Surface In BoundingBox{-e, -e, -e, e, 4, 4};
flat() += Surface In BoundingBox{-e, -e, -e, 4, e, 4};
flat() += Surface In BoundingBox{-e, -e, -e, 4, 4, e};
box() = Surface{:};
box() -= {ball(), flat()};
Physical Surface("ball") = ball();
Physical Surface("symmetry") = flat();
Physical Surface("box") = box();
Physical Volume("fluid") = {3};
MeshSize{ PointsOf{ Volume{3}; } } = 1.5;
MeshSize{ PointsOf{ Surface{ball()}; } } = 0.45;
"""

# A pipe of radius 1 and length 2, extruded in prisms or hexahedra.
PIPE = """DefineConstant[ hexahedra = 0 ];
Point(1) = {0, 0, 0};
For i In {0:3}
  Point(2 + i) = {Cos(i * Pi / 2), Sin(i * Pi / 2), 0, 0.5};
EndFor
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};  Plane Surface(1) = {1};
If (hexahedra)
  Recombine Surface{1};
EndIf
made() = Extrude {0, 0, 2} { Surface{1}; Layers{2}; Recombine; };
Physical Surface("in", 1) = {1};  Physical Surface("out", 2) = {made(0)};
Physical Surface("wall", 3) = {made({2:5})};
Physical Volume("fluid", 4) = {made(1)};
"""


def write(path, text):
    """Write a file on rank 0, and wait for it on the others."""

    def task():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())

    on_root(MPI.COMM_WORLD, task)
    return path


def save_with_gmsh(path, script, **options):
    """Mesh a script at order 2 and save it, as a user of Gmsh would."""
    source = write(path.with_name("source.geo"), script)

    def task():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            for name, value in {"ElementOrder": 2, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.merge(str(source))
            gmsh.model.mesh.generate(3)
            if "NbPartitions" in options:
                gmsh.model.mesh.partition(options["NbPartitions"])
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    on_root(MPI.COMM_WORLD, task)
    return path


def write_msh(path, nodes, triangles, edges):
    """MSH 2.2 from nodes {number: (x, y)}, triangles of 3 or 6 nodes, and edges {tag: pairs}."""
    elements = [(1, tag, pair) for tag, pairs in edges.items() for pair in pairs]
    elements += [({3: 2, 6: 9}[len(cell)], 100, cell) for cell in triangles]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{number} {x} {y} 0" for number, (x, y) in nodes.items()]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for number, (kind, tag, members) in enumerate(elements):
        lines.append(" ".join(map(str, [3 * number + 10, kind, 2, tag, tag, *members])))
    return write(path, "\n".join([*lines, "$EndElements", ""]))


def measures(domain, nodes=None, order=None):
    """The size of the fluid and of each boundary, optionally with the nodes moved."""
    dim, nodes = domain.dim, domain.cell_nodes if nodes is None else nodes
    order = order or domain.order
    points, weights = basix.make_quadrature(CELL_TYPES[dim], dim * order)
    sizes = {"fluid": np.sum(np.abs(np.linalg.det(gradients_at(nodes, order, points))) @ weights)}
    facet_type = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(facet_type, 20)
    areas = []
    for facet in range(dim + 1):
        first, *others = np.delete(lagrange(dim, 1).points, facet, axis=0)
        tangents = (
            gradients_at(nodes, order, first + points @ (others - first)) @ (others - first).T
        )
        areas.append(np.sqrt(np.linalg.det(tangents.mT @ tangents)) @ weights)
    for key in domain._keys():
        sizes[key] = np.transpose(areas)[np.isin(domain.boundary_tags, domain.tags_of(key))].sum()
    return {key: domain.comm.allreduce(size) for key, size in sizes.items()}


def size_field(domain, sizes):
    """Sizes for the owned cells, (cells,), or at their vertices, (cells, dim + 1)."""
    vertices = domain.cell_nodes[:, : domain.dim + 1]
    own = domain.cell_ids, vertices, (np.ones(vertices.shape[1::-1]) * sizes.T).T
    whole = domain.comm.bcast(gathered(domain.comm, *own))
    return SizeField(*whole[1:])


def unit_box(dim, cells, comm=MPI.COMM_WORLD, matrix=None, **options):
    """The unit square or cube, times `matrix`, with the boundaries x0, x1, y0, y1, z0 and z1."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(comm, *[cells] * dim, **options)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    tags = np.isclose(centres[:, :, None], (0, 1)).reshape(-1, 2 * dim).argmax(axis=1)
    if matrix is not None:
        mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ matrix.T
    names = {"xyz"[tag // 2] + "01"[tag % 2]: tag for tag in range(2 * dim)}
    return hp.Domain(mesh, dolfinx.mesh.meshtags(mesh, dim - 1, facets, tags), names)
