"""Inputs on which a converged model could be wrong without a word."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from flows import SIDES, along_y, stretched_channel, unit_box
from hypothesis import given, settings
from hypothesis import strategies as st
from sphere import exact_velocity

import dolfinx_hdgpgd as hp

CASES = Path(__file__).parents[1] / "data" / "cases"
WALLS = {"right": hp.Traction(), ("bottom", "top"): hp.NoSlip()}


def sphere_in_a_box(size):
    mesh = hp.read_mesh(CASES / "far_field.geo", constants={"Ro": size, "h": 0.2, "g": 0.5})
    growth = {"body": hp.motions.scale("radius", about=(0, 0))}
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("radius", 1, 2)], growth, ["axis"])
    sides = {"body": hp.NoSlip(), "far": hp.Velocity((1, 0)), "axis": hp.Axis()}
    return hp.StokesProblem(mesh, mapping, boundaries=sides, axisymmetric=True)


@pytest.mark.parametrize("size", [1e3, pytest.param(1e5, marks=pytest.mark.parallel)])
@pytest.mark.lengthy
@pytest.mark.nightly
def test_the_flow_beside_a_sphere_does_not_depend_on_its_box(size):
    problem = sphere_in_a_box(size)
    model = hp.solve_pgd(problem, progress=False)
    angles, distances = np.meshgrid(np.linspace(0.05, 3.09, 60), [1, 1.05, 1.3, 2])
    x = np.array([np.cos(angles), np.sin(angles)]).reshape(2, -1) * distances.ravel()
    for radius in (1, 1.3, 1.9):
        velocity, _ = model.probe(radius * x.T, radius=radius)
        assert np.abs(velocity[:60]).max() < 1e-3
        assert np.abs(velocity.T - exact_velocity(radius * x, radius)).max() < 3e-3
    # The check and a truncation see the body too.
    short = model.truncate(1)
    assert 1e-2 < problem.check(short, 2).field_errors["velocity"] < 2 * short.report.error


@settings(max_examples=4)
@given(centre=st.floats(0.05, 0.95), width=st.floats(0.004, 0.03), place=st.integers(0, 2))
def test_a_narrow_bump_in_the_parameters_is_found(centre, width, place):
    def bump(a):
        return np.maximum(1 - ((a - centre) / width) ** 2, 0) ** 4

    pressure = [
        hp.Physical(lambda x, a: 1 + 5 * bump(a) * x[1]),
        [(1.0, 1.0), (lambda X: X[1], lambda a: 5 * bump(a))],
        1.0,
    ][place]
    displacement = [(along_y, lambda a: bump(a) / 2)] if place == 2 else []
    problem = stretched_channel(
        cells=2,
        mapping=hp.Mapping([hp.Parameter("a", 0, 1)], displacement),
        boundaries=WALLS | {"left": hp.Pressure(pressure)},
    )
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-3, progress=False)
    points = [{"a": centre + width * step} for step in (0, -0.3, 0.6)]
    assert model.report.converged and problem.check(model, points).output_errors["flow"] < 1e-3


def stenosis():
    mesh = hp.read_mesh(CASES / "stenosis.geo", size_factor=1.5)
    throat = {"sten": [(lambda X: (0, (1 - X[1]) / 0.6), lambda rt: rt - 0.4)]}
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("rt", 0.03, 0.9)], throat, ["axis"])
    sides = {"in": hp.Pressure(1), "out": hp.Traction(), "axis": hp.Axis()}
    return hp.StokesProblem(
        mesh,
        mapping,
        boundaries=sides | {("wall", "sten"): hp.NoSlip()},
        outputs={"rate": hp.FlowRate("out")},
        axisymmetric=True,
    )


@pytest.mark.nightly
def test_a_narrow_throat_is_flagged_or_resolved():
    problem = stenosis()
    with pytest.warns(UserWarning, match=r"'rate' gets smaller than its error.*pointwise=True"):
        rough = hp.solve_pgd(problem, tol=None, output_tol=1e-3, progress=False)
    assert "smaller than its error" in str(rough)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-3, pointwise=True, progress=False)
    for rt in (0.03, 0.041, 0.2):
        exact = problem.solve(rt=rt).output("rate")
        assert model.output("rate", rt=rt) == pytest.approx(exact, rel=1e-3)
    assert model.report.pointwise and not model.report.notes
    assert problem.check(model, {"rt": 0.03}).output_errors["rate"] < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("lowest", [-1, 0, 1e-3])
@pytest.mark.lengthy
def test_a_pointwise_output_has_a_floor_only_if_it_reaches_zero(lowest):
    parameters = [hp.Parameter("height", 0.2, 2), hp.Parameter("drop", lowest, 1)]
    problem = stretched_channel(
        cells=2,
        mapping=hp.Mapping(parameters, [(along_y, lambda height: height - 1)]),
        boundaries=WALLS | {"left": hp.Pressure([(1, lambda drop: drop)])},
    )
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-4, pointwise=True, progress=False)
    height, drop = np.meshgrid(np.linspace(0.2, 2, 30), np.linspace(lowest, 1, 31))
    exact, floor = drop * height**3 / 12, 1e-2 * 8 / 12 * (lowest <= 0)
    errors = np.abs(model.output("flow", height=height, drop=drop) - exact)
    assert model.report.converged and (errors <= 1e-4 * np.maximum(np.abs(exact), floor)).all()
    assert model.report.output_floors["flow"] == pytest.approx(floor, abs=1e-7)


@pytest.mark.parallel
def test_a_parameter_on_which_nothing_depends():
    parameters = [hp.Parameter("height", 1, 2), hp.Parameter("idle", 0, 1)]
    problem = stretched_channel(
        mapping=hp.Mapping(parameters, [(along_y, lambda **v: v["height"] - 1)])
    )
    with pytest.warns(UserWarning, match="Nothing depends on the parameter 'idle'") as caught:
        model = hp.solve_pgd(problem, progress=False)
    assert len(caught) == len(model.report.notes) == 1 and caught[0].filename == __file__


VARIANTS = {
    "slope": st.sampled_from([0.3, -0.3, 0.301]),
    "push": st.sampled_from([0, 1, -1]),
    "late": st.sampled_from([0, 0.2]),
    "bend": st.sampled_from([0.1, -0.1]),
    "opening": st.sampled_from(["right", "top"]),
    "component": st.sampled_from([(1, 1), (1, -1), (-1, -1)]),
    "mirrored": st.booleans(),
    "viscosity": st.sampled_from([1, 1.001]),
    "tau": st.sampled_from([10, 11]),
}


def variant(slope, push, late, bend, opening, component, mirrored, viscosity, tau):
    """Problems of one size, which differ in signs, in places, or in a part of the range."""
    mesh = unit_box(2, 2, move=(lambda x: x * [1, -1] + [0, 1]) if mirrored else None)
    factors = [(along_y, lambda a: a / 2 + late * np.maximum(a - 0.8, 0) ** 2)]
    factors += [(lambda X: (X[1] * (1 - X[1]), 0), lambda a: bend * a)]
    sides = dict.fromkeys(SIDES[:4], hp.NoSlip())
    return hp.StokesProblem(
        mesh,
        hp.Mapping([hp.Parameter("a", 0, 1)], factors),
        boundaries=sides | {"left": hp.Velocity((1, slope)), opening: hp.Traction()},
        outputs={"force": hp.Force("bottom", component)},
        source=(0, push),
        degree=1,
        viscosity=viscosity,
        tau=tau,
    )


@pytest.mark.parallel
@settings(max_examples=30)
@given(first=st.fixed_dictionaries(VARIANTS), data=st.data())
@pytest.mark.lengthy
def test_files_belong_to_their_own_problem_alone(first, data):
    changed = data.draw(st.sampled_from(sorted(VARIANTS)))
    second = first | {changed: data.draw(VARIANTS[changed])}
    limits = {"tol": None, "output_tol": None, "max_factorisations": 1, "progress": False}
    limits["mesh_errors"] = False
    with tempfile.TemporaryDirectory() as own:
        folder = MPI.COMM_WORLD.bcast(own)
        model, other = (
            hp.solve_pgd(variant(**first), checkpoint=folder, **limits),
            variant(**second),
        )
        if second == first:
            assert hp.solve_pgd(other, checkpoint=folder, **limits).report.factorisations == 1
            other.evaluate(model, a=0.5)
        else:
            with (
                pytest.warns(UserWarning, match="another mesh")
                if changed == "mirrored"
                else pytest.raises(hp.HDGPGDError, match="another problem")
            ):
                hp.solve_pgd(other, checkpoint=folder, **limits)
            with pytest.raises(hp.HDGPGDError, match=r"another mesh|differ in|viscosity"):
                other.evaluate(model, a=0.5)


@pytest.mark.filterwarnings("ignore::dolfinx_hdgpgd.ConvergenceWarning")
@pytest.mark.nightly
def test_an_error_on_one_face_of_the_box_is_seen():
    """Of a vast range of slip lengths, only the very first part holds the fluid back."""
    mesh = hp.read_mesh(CASES / "far_field.geo", constants={"Ro": 1e3, "h": 0.4, "g": 0.7})
    growth = {"body": hp.motions.scale("radius", about=(0, 0))}
    parameters = [hp.Parameter("radius", 0.5, 2), hp.Parameter("slip", 0, 1e5)]
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, parameters, growth, ["axis"]),
        boundaries={"body": hp.Slip(length="slip"), "far": hp.Velocity((1, 0)), "axis": hp.Axis()},
        outputs={"drag": hp.Force("body", "x")},
        axisymmetric=True,
    )
    model = hp.solve_pgd(problem, tol=None, pointwise=True, mesh_errors=False, progress=False)
    check = problem.check(model, [{"radius": each, "slip": 0} for each in (0.6, 0.9, 1.3, 1.8)])
    assert check.output_errors["drag"] < 1e-5
