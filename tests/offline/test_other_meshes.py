"""A problem takes the models of other meshes of its shapes, and no others."""

import shutil
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import stored
import ufl
from dolfinx import fem
from flows import SIDES, divided_box, poiseuille, stretched_channel, unit_box
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_hdgpgd as hp

DATA = Path(__file__).parents[1] / "data"
QUICK = {"tol": 1e-2, "output_tol": 1e-3, "mesh_errors": False, "progress": False}


@pytest.fixture(scope="module")
def released():
    return hp.load(DATA / "porous_cell-refined-v2.h5")


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_released_model_of_a_refined_mesh_is_checked_on_that_mesh(released):
    problem = stored.porous_cell()
    assert problem.mesh.order == 1 < released.data.shapes.order
    check = problem.check(released, 2)
    assert max(check.field_errors.values()) < 1e-2 and max(check.output_errors.values()) < 1e-3
    cells = problem.evaluate(released, radius=0.16).mesh.topology.index_map(2).size_global
    assert cells == released.data.shapes.cell_count


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"centre": 0.40001}, "the border of a region is .* away"),
        ({"gate": 1.2001}, "'gate' is 1.0e-04 away"),
        ({"largest": 0.2001}, "ranges"),
    ],
)
def test_a_slightly_different_problem_refuses_it(released, change, message):
    """The mapping moves nothing, to save time. It would be compared last."""
    problem = stored.porous_cell(lambda _, parameters: hp.Mapping(parameters), **change)
    with pytest.raises(hp.HDGPGDError, match=message):
        problem.evaluate(released, radius=0.16)


def test_a_model_of_format_1_goes_into_a_finer_mesh():
    model = hp.load(DATA / "channel-v1.h5")
    assert stretched_channel(cells=5).errors(poiseuille, model=model)["velocity"] < 1e-6


def test_a_flow_on_another_mesh_has_its_own_facet_tags():
    problem = stretched_channel(cells=5)
    flow = problem.evaluate(hp.load(DATA / "channel-v1.h5"), height=1.5)
    ds = ufl.Measure("ds", flow.mesh, subdomain_data=flow.facet_tags)
    rate = fem.assemble_scalar(fem.form(flow.velocity[0] * ds(problem.mesh.names["right"])))
    assert MPI.COMM_WORLD.allreduce(rate) == pytest.approx(1.5**3 / 12, rel=1e-5)
    with pytest.warns(UserWarning, match="Use flow.facet_tags"):
        assert problem.mesh.facet_tags is not flow.facet_tags


def ring(size_factor, order=2, gain=1.0, level=2.0, push=1.0, **constants):
    lid = {"lid": lambda x: (x[1] > level) & (np.hypot(*x) > 4.9)}
    mesh = hp.read_mesh(
        stored.MESHES / "couette.geo",
        order,
        size_factor=size_factor,
        constants=constants,
        boundaries=lid,
    )
    motion = {"inner": hp.motions.translate(lambda shift: gain * shift, 0)}
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("shift", 0, 0.5)], motion),
        boundaries={"inner": hp.NoSlip(), "outer": hp.NoSlip(), "lid": hp.Pressure(0)},
        source=(push, 0),
        degree=1,
    )


@pytest.mark.nightly
def test_curved_walls_are_compared_with_the_script_and_not_with_the_facets():
    """The facets of either mesh miss the circles by far more than these problems differ."""
    model = hp.solve_pgd(ring(3, order=1), **QUICK)
    assert max(ring(4).check(model, 1).field_errors.values()) < 1e-2
    for change, message in [
        ({"inner": 1.0001}, "'inner' is 1.0e-04 away"),
        ({"gain": 1.0001}, "mappings are .*e-05 apart"),
        ({"push": 1.0001}, "differ in their"),
        ({"level": 3.0}, "'lid'"),
    ]:
        with pytest.raises(hp.HDGPGDError, match=message):
            ring(4, **change).evaluate(model, shift=0.1)


def channel(dim, cells, gate=0.5, length=1.0):
    mesh = divided_box(dim, cells, gate=lambda x: np.isclose(x[0], gate))
    if length != 1:
        mesh = unit_box(dim, cells, move=lambda x: x * np.append(length, np.ones(dim - 1)))
    stretch = [(lambda X: (0, X[1], 0)[:dim], lambda height: height - 1)]
    return hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("height", 0.5, 2)], stretch),
        boundaries={
            "left": hp.Pressure(1),
            "right": hp.Traction(),
            SIDES[2 : 2 * dim]: hp.NoSlip(),
        },
        outputs={"head": hp.MeanPressure("gate" if length == 1 else "left")},
        degree=1,
    )


@settings(max_examples=4)
@given(dim=st.sampled_from([2, 3]), gate=st.sampled_from([0.25, 0.5]))
def test_a_mesh_with_no_script_has_the_shape_of_its_facets(dim, gate):
    made = channel(dim, 2)
    model = hp.solve_pgd(made, **QUICK)
    other = channel(dim, 4, gate)
    if gate == 0.5:
        ours, theirs = other.check(model, 1), made.check(model, 1)
        assert ours.field_errors == pytest.approx(theirs.field_errors, rel=1e-4, abs=1e-10)
    else:
        with pytest.raises(hp.HDGPGDError, match="lacks the boundary 'gate'"):
            other.check(model, 1)
    with pytest.raises(hp.HDGPGDError, match="other shapes"):
        channel(dim, 3, length=1.00001).evaluate(model, height=1)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (hp.FreeBody(force=(1, 0)), hp.FreeBody()),
        (hp.FreeBody(torque="w"), hp.FreeBody()),
        (hp.Slip(), hp.Slip(0.0)),
    ],
)
def test_loads_and_slip_lengths_on_other_walls_are_refused(one, other):
    mesh = hp.read_mesh(stored.CASES / "two_discs.geo", 2, size_factor=3)
    first, second = (
        hp.StokesProblem(
            mesh,
            hp.Mapping([hp.Parameter("w", 1, 2)]),
            boundaries={SIDES[:4]: hp.NoSlip(), "large": a, "small": b},
            source=[((0, 1), lambda w: w)],
            degree=1,
        )
        for a, b in ((one, other), (other, one))
    )
    model = hp.solve_pgd(first, **QUICK)
    first.evaluate(model, w=1)
    with pytest.raises(hp.HDGPGDError, match=r"slip lengths|the loads on them"):
        second.evaluate(model, w=1)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.npz")}


@pytest.mark.parallel
@pytest.mark.lengthy
def test_a_checkpoint_of_another_mesh_is_kept_and_the_new_run_resumes_its_own(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(DATA / "checkpoint-v1", shared_path, dirs_exist_ok=True)
    meshes = [unit_box(2, 3), unit_box(2, 3, move=lambda x: x**2)]  # of as many cells
    problems, starts = [stretched_channel(mesh=mesh) for mesh in meshes], []
    for number, problem in enumerate(problems, start=2):
        with pytest.warns(UserWarning, match=f"starts afresh.*mesh-{number}"):
            model = hp.solve_pgd(problem, checkpoint=shared_path, **QUICK)
        assert model.output("flow", height=1.7) == pytest.approx(1.7**3 / 12, rel=2e-3)
        starts.append(model.report.history["seconds"][0])
    for problem, start in zip(problems, starts, strict=True):
        with warnings.catch_warnings(action="error"):
            model = hp.solve_pgd(problem, checkpoint=shared_path, **QUICK)
        assert model.report.history["seconds"][0] == MPI.COMM_WORLD.bcast(start)
    for change in ({"viscosity": 2}, {"degree": 1}):
        with pytest.raises(hp.HDGPGDError, match="another problem"):
            hp.solve_pgd(stretched_channel(**change), checkpoint=shared_path, **QUICK)
    assert contents(shared_path) == contents(DATA / "checkpoint-v1")
