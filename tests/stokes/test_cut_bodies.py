"""Bodies that the sides of a periodic cell cut, against the same lattice in another cell.

The cells are made of the same triangles or tetrahedra, so they agree to round-off.
"""

import shutil
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from flows import SIDES, divided_box, unit_box
from stored_cells import cut_plate

import dolfinx_hdgpgd as hp

ELL = [(1, 1), (2, 1), (1, 2)]  # the squares of a post with no symmetry that the flow shares


def lattice_cell(solid, corner, count=4):
    """The unit cell from `corner` on, in a grid whose `solid` squares or cubes repeat."""

    def is_solid(x):
        return (np.floor(count * x)[:, None] % count == solid).all(axis=2).any(axis=1)

    dim = len(corner)
    grid = unit_box(dim, count, MPI.COMM_SELF).mesh.geometry
    x, cells = grid.x[:, :dim] + np.divide(corner, count), grid.dofmaps[0].astype(np.int64)
    cells = cells[~is_solid(x[cells].mean(axis=1))]
    used, numbers = np.unique(cells, return_inverse=True)
    here = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    box = mesh.create_mesh(
        MPI.COMM_WORLD, numbers.reshape(cells.shape)[here], e=ufl.Mesh(element), x=x[used][here]
    )
    box.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(box.topology)
    centres = mesh.compute_midpoints(box, dim - 1, facets)[:, :dim]
    gaps = np.abs((centres - np.divide(corner, count))[:, :, None] - [0, 1]).reshape(-1, 2 * dim)
    on_post = is_solid(centres - 1e-9) | is_solid(centres + 1e-9)
    tags = np.where(on_post, 2 * dim, gaps.argmin(axis=1)).astype(np.int32)
    names = {name: tag for tag, name in enumerate([*SIDES[: 2 * dim], "post"])}
    return hp.Domain(box, mesh.meshtags(box, dim - 1, facets, tags), names)


def lattice(corner, post, drops, outputs, solid=ELL, mapping=None, **arguments):
    """Pairs with no entry in `drops` are walls."""
    cell, pairs = lattice_cell(solid, corner), [SIDES[2 * n :][:2] for n in range(len(corner))]
    sides = dict.fromkeys(pairs, hp.NoSlip()) | dict(
        zip(pairs, map(hp.Periodic, drops), strict=False)
    )
    # The stabilisation grows with the cell's boundary, of which the post covers more or less.
    on_boundary = np.nonzero(cell.boundary_tags >= 0)[0]
    tau = 200 * 4.0 ** (len(corner) - 2) / cell.comm.allreduce(len(on_boundary))
    arguments = {"boundaries": sides | {"post": post}, "degree": 2, "tau": tau} | arguments
    return hp.StokesProblem(cell, mapping, outputs=outputs, **arguments)


def loads(about):
    return {axis: hp.Force("post", axis) for axis in "xy"} | {"torque": hp.Torque("post", about)}


def spinning(x):
    arm = x % 1 - 0.5
    return [0.1 - arm[1], arm[0]]


@pytest.mark.parametrize("post", [hp.NoSlip(), hp.Slip(0.1), hp.Velocity(hp.Physical(spinning))])
def test_the_loads_are_those_on_the_whole_post(post):
    whole = lattice((0, 0), post, (1, 0.3), loads((0.5, 0.4))).solve().outputs
    assert [whole["x"], whole["y"]] == pytest.approx([1, 0.3]) and abs(whole["torque"]) > 1e-3
    for corner, about in [((2, 0), (1.5, 0.4)), ((2, 2), (0.5, 1.4))]:
        cut = lattice(corner, post, (1, 0.3), loads(about)).solve().outputs
        assert cut == pytest.approx(whole, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_model_whose_cell_and_drop_vary():
    stretch = [(lambda X: (X[0], 0.3 * X[0]), lambda length: length - 1)]
    mapping = hp.Mapping([hp.Parameter("length", 1, 2), hp.Parameter("nu", 1, 2)], stretch)
    whole, cut = (
        lattice(
            corner,
            hp.NoSlip(),
            (lambda length, nu: nu * length**2, 0),
            loads(lambda length: (length / 2, 0.5)),
            mapping=mapping,
            viscosity="nu",
            degree=1,
        )
        for corner in [(0, 0), (2, 2)]
    )
    model = hp.solve_pgd(cut, tol=None, progress=False)
    assert model.output("x", length=1.7, nu=1.2) == pytest.approx(1.2 * 1.7**2, rel=1e-4)
    torque = whole.solve(length=1.7, nu=1.2).output("torque")
    assert model.output("torque", length=1.7, nu=1.2) == pytest.approx(torque, rel=1e-4)


def test_a_free_body_between_walls_under_gravity():
    body = hp.FreeBody(force=(0.2, 0.1), torque=0.03)
    outputs = {"u": hp.BodyVelocity("post", "x"), "v": hp.BodyVelocity("post", "y")} | {
        "spin": hp.BodySpin("post")
    }
    outputs |= {"power": hp.Dissipation()}
    whole, cut = (
        lattice(
            corner,
            body,
            [1],
            outputs | loads(point) | {"tip": hp.BodyVelocity("post", "y", at=point)},
            source=(0.5, -3),
        )
        .solve()
        .outputs
        for corner, point in [((0, 0), (0.3, 0.6)), ((2, 0), (1.3, 0.6))]
    )
    assert cut == pytest.approx(whole, rel=1e-9) and cut["x"] == pytest.approx(-0.2)


def test_a_free_capsule_carries_its_fluid_along():
    def speed(middle):
        def on_shell(x):
            arms = (x[0] - middle + 0.5) % 1 - 0.5, x[1] - 0.5
            return np.isclose(np.abs(arms).max(axis=0), 0.25)

        sides = {SIDES[:2]: hp.Periodic(1), SIDES[2:4]: hp.NoSlip(), "shell": hp.FreeBody()}
        outputs = {"speed": hp.BodyVelocity("shell", "x")}
        cell = divided_box(2, 4, shell=on_shell)
        return hp.StokesProblem(cell, boundaries=sides, outputs=outputs).solve().output("speed")

    assert speed(0) == pytest.approx(speed(0.5), rel=1e-9)


def test_a_ring_in_a_pipe():
    walls = {SIDES[:2]: hp.Periodic(1), "bottom": hp.Axis(), ("top", "post"): hp.NoSlip()}
    outputs = {name: hp.Force(name, "x") for name in ("post", "top")}
    pipe = lattice((2, 0), None, [], outputs, boundaries=walls, axisymmetric=True)
    assert sum(pipe.solve().outputs.values()) == pytest.approx(np.pi)


@pytest.mark.parametrize("layers", [(1, 2), range(4)], ids=["finite", "without end along z"])
def test_three_pairs(layers):
    solid = [(*square, z) for square in ELL for z in layers]
    outputs = loads((0.5, 0.4, 0.5)) | {"roll": hp.Torque("post", (0.5, 0.4, 0.5), "x")}
    corners = (0, 0, 0), (2, 2, 2 * (len(layers) < 4))
    whole, cut = (
        lattice(corner, hp.NoSlip(), (1, 0.3, 0.2), outputs, solid, degree=1).solve().outputs
        for corner in corners
    )
    assert cut == pytest.approx(whole, rel=1e-9) and cut["x"] == pytest.approx(1)


def test_the_mean_pressure_is_that_on_the_copy_on_the_first_side():
    outputs = {"rise": hp.PressureDrop("post", "bottom")}
    whole, cut = (
        lattice(corner, hp.NoSlip(), [1], outputs).solve().output("rise")
        for corner in [(0, 0), (2, 0)]
    )
    # The floor of the second cell lies half a period downstream, so its mean is less by 1/2.
    assert cut == pytest.approx(whole + 0.5, rel=1e-9)


def test_a_wall_without_end_is_taken_as_it_lies_in_the_cell():
    """The cut runs through a rib, so the drop acts on the gap above that alone."""
    rib, outputs = [(1, 0), (2, 0)], {"all": hp.Force(("bottom", "post", "top"), "x")}
    outputs |= {"rib": hp.Force("post", "x")}
    floor = {"lift": hp.Force("bottom", "y"), "others": hp.Force(("post", "top"), "y")}
    cell, walls = lattice_cell(rib, (2, 0)), ("bottom", "post", "top")
    whole, cut = (
        lattice(corner, hp.NoSlip(), [1], outputs | floor, rib).solve().outputs
        for corner in [(0, 0), (2, 0)]
    )
    assert [whole["all"], cut["all"]] == pytest.approx([1, 0.75])
    assert cut["rib"] == pytest.approx(whole["rib"], rel=1e-9)
    # The straight floor is no body, though the first cell's sides cut it and it ends at the rib.
    assert whole["lift"] == pytest.approx(-whole["others"], abs=1e-12)
    sides = {SIDES[:2]: hp.Periodic(1), walls[:2]: hp.FreeBody(), "top": hp.NoSlip()}
    with pytest.raises(hp.HDGPGDError, match="has no end"):
        hp.StokesProblem(cell, boundaries=sides)


def test_a_released_model_is_still_taken_and_its_fault_is_told(tmp_path):
    """The plate bears the whole drop, a tenth of the cell from the point."""
    problem, data = cut_plate(), Path(__file__).parents[1] / "data"
    old = hp.load(data / "cut_plate-v2.h5")
    with pytest.warns(UserWarning, match="did not join the pieces.*changes 'torque'"):
        assert problem.check(old, 1).output_errors["torque"] < 1e-5
    shutil.copytree(data / "cut_plate-checkpoint-v2", tmp_path, dirs_exist_ok=True)
    model = hp.solve_pgd(problem, checkpoint=tmp_path, mesh_errors=False, progress=False)
    assert model.report.history["seconds"][0] == old.report.history["seconds"][0]
    assert model.output("torque", drop=2) == pytest.approx(-0.2)


def test_a_thin_plate_and_a_closed_section():
    def outputs(middle):
        def arms(x):
            return np.abs((x[0] - middle + 0.5) % 1 - 0.5), np.abs(x[1] - 0.5)

        cell = divided_box(
            2,
            6,
            plate=lambda x: (arms(x)[0] < 1 / 6) & (arms(x)[1] < 1e-9),
            fence=lambda x: np.isclose(np.maximum(*arms(x)), 1 / 3),
        )
        sides = {SIDES[:2]: hp.Periodic(1), SIDES[2:4]: hp.Periodic(2), "plate": hp.NoSlip()}
        wanted = {"torque": hp.Torque("plate", (middle + 0.1, 0)), "out": hp.FlowRate("fence")}
        return hp.StokesProblem(cell, boundaries=sides, outputs=wanted, degree=1).solve().outputs

    assert outputs(0) == pytest.approx(outputs(0.5), abs=1e-10)
