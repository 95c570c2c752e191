"""Porous regions and sections stay in their place as the mesh moves, or the user is told."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from flows import divided_box
from stored_places import filtered, layered_mesh, short_port

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mesh.meshing import remesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def mesh():
    return layered_mesh(back=lambda x: np.isclose(x[0], 1.5))


@pytest.mark.parallel
def test_a_filter_keeps_its_thickness(mesh):
    assert filtered(mesh).solve(a=0.5).output("rate") == pytest.approx(1 / (4 * 0.5))


def test_a_filter_stretches_between_walls_that_part(mesh):
    problem = filtered(mesh, {"roof": [(lambda X: (0, X[0] / 2), lambda a: a)]}, ("in", "out"))
    x, shift = problem.deformation.nodes[..., 0]
    is_border = np.isclose(x, 1) | np.isclose(x, 1.5)
    assert np.abs(shift[is_border]).max() < 1e-14 and np.abs(shift).max() > 1e-3


def test_a_border_moves_as_the_user_says(mesh):
    problem = filtered(mesh, {"back": hp.motions.translate(lambda a: a / 2, 0)})
    assert problem.solve(a=0.5).output("rate") == pytest.approx(1 / (4 * 0.75))


def test_a_region_with_its_own_source_keeps_its_thickness(mesh):
    def pump(X):
        return ufl.conditional(abs(X[0] - 1.25) < 0.25, 1, 0), 0

    flow = filtered(mesh, resistance=4.0, source=pump).solve(a=0.5)
    assert flow.output("rate") == pytest.approx((1 + 0.5) / (4 * 3))


def test_a_section_stays_where_its_place_matters(mesh):
    problem = filtered(mesh, resistance=4.0, outputs={"level": hp.MeanPressure("back")})
    assert problem.solve(a=0.5).output("level") == pytest.approx(1 - 1.5 / 3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_rim_of_a_section_in_the_open_fluid_stays(dim):
    box = divided_box(
        dim, 2 if dim == 3 else 4, gate=lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.5)
    )
    walls = ("bottom", "top", "back", "front")[: 2 * dim - 2]
    moving = {"right": hp.motions.translate(*("a", 0, 0)[:dim])}
    mapping = hp.Mapping.from_boundaries(box, [hp.Parameter("a", 0, 1)], moving, walls)
    conditions = {("left", "right", *walls): hp.Velocity((0, 1, 0)[:dim])}
    problem = hp.StokesProblem(
        box, mapping, boundaries=conditions, outputs={"rate": hp.FlowRate("gate")}, degree=1
    )
    assert problem.solve(a=1).output("rate") == pytest.approx(0.5)


def test_borders_that_mean_nothing_leave_the_mapping_alone(mesh):
    outputs = {"rate": hp.FlowRate("back")}
    problem = filtered(mesh, resistance=dict.fromkeys((1, 2, 3), 4.0), outputs=outputs)
    x, shift = problem.deformation.nodes[..., 0]
    assert np.abs(shift[np.isclose(x, 1.5)]).min() > 0.1


@pytest.mark.parametrize(
    ("moving", "sliding", "cause"),
    [
        (
            {("in", "out", "floor", "roof"): hp.motions.scale(lambda a: 1 + a, (0, 0))},
            (),
            "leave it behind",
        ),
        ({"out": hp.motions.translate(lambda a: 3 * a, 0)}, ("floor", "roof"), "would fold"),
    ],
)
def test_a_border_that_cannot_stay_is_told_of(mesh, moving, sliding, cause):
    with pytest.warns(UserWarning, match=f"border of the region 2 by 0.* {cause}.*`moving`"):
        filtered(mesh, moving, sliding)


def test_a_model_of_today_is_known_on_another_mesh():
    model = hp.solve_pgd(filtered(), progress=False, mesh_errors=False)
    finer = remesh(layered_mesh(), size_factor=0.8)
    assert filtered(finer).evaluate(model, a=0.5).output("rate") == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        (short_port, r"wrong extent for 'port': 83\.33%"),
        (filtered, "moves the border of the region 2"),
    ],
)
def test_a_released_model_is_checked_and_its_fault_is_named(script, fault):
    with pytest.warns(UserWarning, match=fault):
        check = script().check(hp.load(DATA / f"{script.__name__}-v2.h5"), 2)
    assert check.output_errors["rate"] < 1e-5


def test_a_released_checkpoint_whose_filter_drifted_ends_in_a_correct_model(tmp_path):
    shutil.copytree(DATA / "filtered-checkpoint-v2", tmp_path, dirs_exist_ok=True)
    model = hp.solve_pgd(filtered(), checkpoint=tmp_path, progress=False, mesh_errors=False)
    assert model.output("rate", a=0.5) == pytest.approx(0.5, rel=1e-5)
    assert not (tmp_path / "mesh-2").exists()


def test_a_model_of_another_port_is_refused():
    with pytest.raises(hp.HDGPGDError, match="other shapes"):
        short_port(start=-1).check(hp.load(DATA / "short_port-v2.h5"), 1)


def test_a_model_of_today_is_not_taken_for_a_released_one_with_a_shortened_port():
    model = hp.solve_pgd(short_port(start=0.5 - 1e-9), progress=False, mesh_errors=False)
    with pytest.raises(hp.HDGPGDError, match=r"other shapes.*'port'"):
        short_port(start=0.45).evaluate(model, height=1)
