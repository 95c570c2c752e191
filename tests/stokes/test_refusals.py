"""Bad problems are refused on every rank, with the cause and the place."""

from mpi4py import MPI

import numpy as np
import pytest
from flows import SIDES, along_y, cavity, stretched_channel, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.hdg import memory as limits

pytestmark = pytest.mark.parallel

WALLS = {("bottom", "top"): hp.NoSlip()}
OPEN = {"left": hp.Pressure(1.0), "right": hp.Traction()}
PIPE = OPEN | {"bottom": hp.Axis(), "top": hp.NoSlip()}
HEIGHT = hp.Parameter("height", 0.5, 2)


def inlet(data):
    return {"boundaries": WALLS | {"left": hp.Velocity(data), "right": hp.Traction()}}


def moved(field):
    return {"mapping": hp.Mapping([HEIGHT], [(field, lambda height: (height - 1) / 4)])}


def output(what):
    return {"outputs": {"it": what}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundaries": OPEN | {"top": hp.NoSlip()}}, "no condition on 'bottom'"),
        ({"boundaries": OPEN | WALLS | {3: hp.Slip()}}, "'top' has two conditions"),
        ({"boundaries": OPEN | {("botom", "top"): hp.NoSlip()}}, "Did you mean 'bottom'.*'left'"),
        ({"boundaries": OPEN | {("bottom", "top"): hp.NoSlip}}, r"Use NoSlip\(\)"),
        ({"boundaries": [hp.NoSlip()]}, "must be a dict"),
        ({"boundaries": {SIDES[:4]: hp.Traction()}}, "rigid motion free"),
        ({"boundaries": OPEN | {("bottom", "top"): hp.Slip()}}, r"slide along \(1, 0\)"),
        ({"boundaries": PIPE | {"top": hp.Traction()}, "axisymmetric": True}, "rigid motion"),
        (
            {"boundaries": {"left": hp.Velocity((1, 0)), SIDES[1:4]: hp.NoSlip()}},
            "net inflow of 2 at height=2",
        ),
        (
            {"boundaries": WALLS | {"left": hp.Velocity((1, 0)), "right": hp.Velocity((0.99, 0))}},
            "net inflow of 0.02",
        ),
        ({"boundaries": PIPE}, "needs axisymmetric=True"),
        ({"axisymmetric": True}, "'bottom' lies on the axis"),
        (
            {"boundaries": PIPE | {"right": hp.Axis()}, "axisymmetric": True},
            "'right', but y is not",
        ),
        (
            {"boundaries": PIPE, "axisymmetric": True}
            | {"mapping": hp.Mapping([HEIGHT], [((0, 1), lambda height: height)])},
            "moves the axis 'bottom'",
        ),
        (inlet((1, 0, 0)), r"velocity on 'left'.*shape \(2,\).*shape \(3,\)"),
        (inlet(1.0), "velocity on 'left'.*a scalar"),
        (inlet([(lambda height: height, 1)]), "position X, and not of the parameters"),
        (inlet("fast"), "no parameter 'fast'"),
        (inlet(object()), "not a field"),
        (inlet((np.nan, 0)), r"velocity on 'left' is not finite at \(0, "),
        (inlet(hp.Physical(lambda x: x.T)), r"must return real numbers of shape \(2, "),
        (inlet(hp.Physical(lambda x: x[0])), "must return real numbers"),
        (inlet(hp.Physical(lambda x: 1j * x)), "must return real numbers"),
        (inlet(hp.Physical(lambda x: [np.sqrt(x[1] - 0.2), 0])), "not finite"),
        (inlet(hp.Physical(lambda x: x[5])), "fails with IndexError"),
        (inlet(hp.Physical(lambda x, heigth: x)), "Did you mean 'height'"),
        (inlet(hp.Physical(3)), "must be a function of x"),
        (inlet([((1, 0), lambda speed: speed)]), "no parameter 'speed'"),
        (inlet(lambda X: np.sin(X)), "use ufl.sqrt"),
        ({"boundaries": WALLS | OPEN | {"left": hp.Pressure((1, 0))}}, "must be a scalar"),
        ({"source": (1, 2, 3)}, "The source"),
        ({"viscosity": 0}, "viscosity must be a finite number above zero"),
        ({"viscosity": -1.0}, "viscosity"),
        ({"viscosity": np.nan}, "viscosity"),
        ({"tau": 0}, "tau"),
        ({"degree": 0}, "degree must be from 1 to 10"),
        ({"degree": 2.5}, "whole number"),
        ({"axisymmetric": "no"}, "True or False"),
        ({"mapping": along_y}, "must be a Mapping"),
        ({"mesh": "channel.geo"}, "Use read_mesh"),
        ({"petsc_options": "-pc_type lu"}, "must be a dict"),
        ({"petsc_options": {"pc_type": "magic"}}, "refused petsc_options"),
        ({"outputs": [hp.FlowRate("right")]}, "must be a dict"),
        ({"outputs": {1: hp.FlowRate("right")}}, "must be a string"),
        (output("drag"), "Use Force"),
        (output(hp.Force("lid", 0)), "no boundary 'lid'"),
        (output(hp.Force("top", 2)), "component must be one of"),
        (output(hp.Force("top", (0, 0))), "component must be one of"),
        (output(hp.Force("top", 0, scale=np.inf)), "scale"),
        (output(hp.Torque("top", about=(1, 2, 3))), "must have 2 components"),
        (output(hp.Torque("top", axis="x")), "in 2D the axis"),
        (output(hp.Force("top", 1)) | {"boundaries": PIPE, "axisymmetric": True}, "along x alone"),
        (output(hp.Torque("top")) | {"boundaries": PIPE, "axisymmetric": True}, "no torque"),
        (output(hp.MeanPressure("bottom")) | {"boundaries": PIPE, "axisymmetric": True}, "no area"),
    ],
)
def test_bad_problem(changes, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        stretched_channel(**changes)


def test_axisymmetry_in_3d():
    with pytest.raises(hp.HDGPGDError, match="meridian plane"):
        hp.StokesProblem(unit_box(3, 1), boundaries={SIDES: hp.NoSlip()}, axisymmetric=True)


def test_a_problem_too_large_for_the_machine(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 10**6)
    with pytest.raises(hp.HDGPGDError, match=r"too large.*has 0.001 GB"):
        stretched_channel(cells=20)


def test_a_run_stops_before_its_modes_fill_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 900_000)
    with pytest.warns(hp.ConvergenceWarning, match="max_modes=.* was reached"):
        model = hp.solve_pgd(cavity())
    assert 1 < model.report.history["modes"][-1] < 20


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "'height' is missing"),
        ({"height": 1, "width": 1}, "no parameter 'width'"),
        ({"height": 2.5}, "outside its range"),
        ({"height": np.nan}, "outside its range"),
        ({"height": [1, 2]}, "one number for each parameter"),
        ({"height": "1"}, "real numbers"),
    ],
)
def test_bad_values_leave_the_problem_usable(values, message):
    problem = stretched_channel()
    with pytest.raises(hp.HDGPGDError, match=message):
        problem.solve(**values)
    assert problem.solve(height=1).output("flow") == pytest.approx(1 / 12)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs ranks that can disagree")
def test_ranks_that_disagree():
    problem = stretched_channel()
    with pytest.raises(hp.HDGPGDError, match="different parameter values"):
        problem.solve(height=1 + MPI.COMM_WORLD.rank / 10)
    with pytest.raises(hp.HDGPGDError, match="outside its range"):
        problem.solve(height=1 + 5 * MPI.COMM_WORLD.rank)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3}, "solve failed"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "relative residual"),
        ({"mat_mumps_icntl_14": -95}, "factorisation failed"),
        ({"pc_factor_mat_solver_type": "nonesuch"}, "factorisation failed"),
    ],
)
def test_a_failed_solve_is_never_returned(options, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        cavity(cells=12, petsc_options=options).solve(height=1, bend=0)


def test_unknown_output():
    with pytest.raises(hp.HDGPGDError, match="Did you mean 'flow'"):
        stretched_channel().solve(height=1).output("flows")
