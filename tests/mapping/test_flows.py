"""Flows on users' own geometry, against exact solutions."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import sphere
import ufl
from mapping.samples import ANNULUS, BALL_IN_BOX, MESHES, save_with_gmsh, write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd import motions


def test_the_drag_of_a_growing_sphere():
    mesh = hp.read_mesh(MESHES / "sphere.geo", 4)
    moving = {"sphere": motions.scale("radius", about=(0, 0))}
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("radius", 1, 3)], moving, ["axis"])
    outer = hp.Velocity(hp.Physical(sphere.exact_velocity))
    problem = hp.StokesProblem(
        mesh,
        mapping,
        degree=4,
        axisymmetric=True,
        boundaries={"sphere": hp.NoSlip(), "axis": hp.Axis(), "outer": outer},
        outputs={"drag": hp.Force("sphere", 0)},
    )
    radius = np.linspace(1, 3, 41)
    drag = hp.solve_pgd(problem, output_tol=1e-6).output("drag", radius=radius)
    np.testing.assert_allclose(drag, 6 * np.pi * radius, rtol=1e-5)


def wannier(offset, inner=1.0, outer=2.0):
    """The force across the line of centres and the torque, on a journal of unit spin.

    From Wannier's stream function, whose poles lie at ±s from a line that is d1 from the inner
    centre and d2 from the outer.
    """
    d1 = (outer**2 - inner**2) / (2 * offset) - offset / 2
    d2, s, squares = d1 + offset, np.sqrt(d1**2 - inner**2), inner**2 + outer**2
    denominator = squares * np.log((d1 + s) * (d2 - s) / ((d1 - s) * (d2 + s))) - 4 * s * offset
    stokeslet = offset * inner**2 / denominator
    common = (2 * (d1 + d2) * stokeslet + inner**2 * outer**2 / (s * offset)) / squares
    return 8 * np.pi * stokeslet, 8 * np.pi * (d1 * stokeslet - (d1 * d2 - s**2) * common / 2)


def bearing(mesh, reach, degree, inner="inner", outer="outer"):
    moving = {inner: motions.translate("offset", 0)}
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("offset", 0, reach)], moving),
        degree=degree,
        boundaries={inner: hp.Velocity(ufl.perp), outer: hp.NoSlip()},
        outputs={
            "force": hp.Force(inner, 1),
            "torque": hp.Torque(inner, about=lambda offset: (offset, 0)),
        },
    )


def test_eccentric_cylinders_whose_gap_shrinks_five_times(shared_path):
    assert wannier(1e-3)[1] == pytest.approx(-16 * np.pi / 3, rel=1e-5)  # Couette's torque
    mesh = hp.read_mesh(write(shared_path / "a.geo", ANNULUS), 4)
    model = hp.solve_pgd(bearing(mesh, reach=0.8, degree=4), output_tol=1e-6)
    offset = np.linspace(0.05, 0.8, 31)
    for name, exact in zip(("force", "torque"), wannier(offset), strict=True):
        np.testing.assert_allclose(model.output(name, offset=offset), exact, rtol=1e-4)


@pytest.mark.nightly
def test_a_swelling_ball_in_3d(shared_path):
    """The flow of a point source pulls on an octant of a ball of radius R with -π / R."""
    mesh = hp.read_mesh(write(shared_path / "a.geo", BALL_IN_BOX), 3)
    moving = {"ball": motions.scale("radius", about=(0, 0, 0))}
    source = hp.Velocity(hp.Physical(lambda x: x / np.linalg.norm(x, axis=0) ** 3))
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("radius", 1, 2)], moving, ["symmetry"]),
        degree=3,
        boundaries={("ball", "box"): source, "symmetry": hp.Slip()},
        outputs={"force": hp.Force("ball", 0)},
    )
    radius = np.linspace(1, 2, 11)
    force = hp.solve_pgd(problem).output("force", radius=radius)
    np.testing.assert_allclose(force, -np.pi / radius, rtol=2e-3)


def rewritten(text, change):
    """MSH 2.2 text, with `change` applied to the numbers on the line of each triangle."""

    def line(match):
        numbers = [int(each) for each in match[0].split()]
        return " ".join(map(str, change(numbers)))

    return re.sub(r"^\d+ 9 2( \d+){8}$", line, text, flags=re.MULTILINE)


def mirrored(numbers):
    *head, a, b, c, ab, bc, ca = numbers
    return [*head, a, c, b, ca, bc, ab]


def variants(folder):
    """The same mesh of order 2 in many guises, each with the keys of its two boundaries."""
    names = ("inner", "outer")
    text = save_with_gmsh(folder / "old.msh", ANNULUS, MshFileVersion=2.2).read_text()
    changes = {
        "clockwise": mirrored,
        "mixed": lambda numbers: mirrored(numbers) if numbers[0] % 2 else numbers,
        "two regions": lambda numbers: [*numbers[:3], *[7 + numbers[0] % 2] * 2, *numbers[5:]],
    }
    for name, change in changes.items():
        assert rewritten(text, change) != text
        yield name, hp.read_mesh(write(folder / "a.msh", rewritten(text, change))), names
    path = save_with_gmsh(folder / "a.msh", ANNULUS, Binary=1, SaveAll=1, FirstNodeTag=500)
    yield "binary", (mesh := hp.read_mesh(path)), names
    with dolfinx.io.XDMFFile(MPI.COMM_WORLD, folder / "a.xdmf", "w") as file:
        file.write_mesh(mesh.mesh)
        file.write_meshtags(mesh.facet_tags, mesh.mesh.geometry)
    yield "XDMF", hp.read_mesh(folder / "a.xdmf"), (1, 2)


def torque(mesh, keys=()):
    return bearing(mesh, 0.4, 2, *keys).solve(offset=0.4).output("torque")


def test_every_guise_of_a_mesh_gives_the_same_flow(tmp_path):
    clean = torque(hp.read_mesh(write(tmp_path / "a.geo", ANNULUS), 2))
    assert clean == pytest.approx(wannier(0.4)[1], rel=1e-3)
    found = {name: torque(mesh, keys) for name, mesh, keys in variants(tmp_path)}
    assert found == pytest.approx(dict.fromkeys(found, clean), rel=1e-9)


@pytest.mark.parallel
def test_a_mesh_with_ghost_cells_gives_the_flow_of_one_rank(shared_path):
    path = save_with_gmsh(shared_path / "a.msh", ANNULUS)
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    data = dolfinx.io.gmsh.read_from_msh(path, MPI.COMM_WORLD, gdim=2, partitioner=partitioner)
    ghosted = hp.Domain(data.mesh, data.facet_tags, data.physical_groups)
    alone = hp.read_mesh(path, comm=MPI.COMM_SELF)
    assert torque(ghosted) == pytest.approx(torque(alone), rel=1e-9)
