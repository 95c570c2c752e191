"""The demos give their known numbers: at full size where that is quick, and coarse otherwise."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import channel
import couette
import numpy as np
import pytest
import sphere
import swimmer
from common import MESHES, reference_values

import dolfinx_hdgpgd as hp

RADII = np.linspace(1, 3, 21)


def run_demo(demo, ranks, folder, *options):
    command = [shutil.which("mpirun"), "-n", str(ranks), sys.executable, demo.__file__]
    done = subprocess.run(
        [*command, "--out", folder, *options], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout, hp.load(Path(folder, "model.h5"))


def test_couette_prints_the_same_numbers_on_one_rank_and_on_two(tmp_path):
    (serial, model), (parallel, _) = (
        run_demo(couette, ranks, tmp_path / str(ranks), "--size-factor", "2") for ranks in (1, 2)
    )
    numbers = [
        re.findall(r"^(?:radius=|velocity +\d).*", text, re.M) for text in (serial, parallel)
    ]
    assert numbers[0] == numbers[1] and len(numbers[0]) == 6
    assert model.output("torque", radius=RADII) == pytest.approx(
        couette.exact_torque(RADII), rel=1e-5
    )
    assert len(list((tmp_path / "2").glob("*.png"))) >= 6


@pytest.mark.nightly
def test_default_tolerances_give_the_exact_torque():
    model = hp.solve_pgd(couette.build_problem())
    assert model.output("torque", radius=RADII) == pytest.approx(
        couette.exact_torque(RADII), rel=1e-4
    )


def test_default_tolerances_give_the_exact_drag_and_its_slope():
    model = hp.solve_pgd(sphere.build_problem())
    assert model.output("drag", radius=RADII) == pytest.approx(6 * np.pi * RADII, rel=1e-4)
    assert model.gradient("drag", radius=RADII)["radius"] == pytest.approx(6 * np.pi, rel=1e-4)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
def test_the_error_falls_to_the_full_order_one_within_five_modes(method):
    problem = couette.build_problem(degree=2, size_factor=2)
    exact = couette.exact_velocity, couette.exact_pressure, couette.exact_gradient
    model = hp.solve_pgd(problem, method=method, tol=1e-4, output_tol=None)
    full = problem.errors(*exact)
    one, five = (problem.errors(*exact, model=model.truncate(count)) for count in (1, 5))
    assert five == pytest.approx(full, rel=0.05) and one["velocity"] > 10 * full["velocity"]


def test_the_swimmer_matches_the_reference():
    problem = swimmer.build_problem()
    model = hp.solve_pgd(problem, mesh_errors=False)
    assert model.report.factorisations <= 30
    for at, exact in reference_values("swimmer"):
        assert problem.solve(**at).outputs == pytest.approx(exact, rel=1e-6)
        assert problem.evaluate(model, **at).outputs == pytest.approx(exact, rel=1e-4)


@pytest.mark.nightly
def test_algorithm_1_reaches_the_papers_amplitude_on_a_coarse_swimmer():
    problem = swimmer.build_problem(degree=2, size_factor=2)
    method = hp.Greedy(norm="l2", amplitude_tol=1e-3, update=True)
    model = hp.solve_pgd(problem, method=method, tol=None, output_tol=None, max_modes=26)
    assert model.report.converged
    for at, exact in reference_values("swimmer"):
        assert {name: model.output(name, **at) for name in exact} == pytest.approx(exact, rel=0.02)


@pytest.mark.nightly
def test_a_coarse_channel_matches_the_reference():
    problem = channel.build_problem(size_factor=3)
    model = hp.solve_pgd(problem, tol=None, output_tol=3e-3)
    assert model.report.factorisations <= 12
    for at, exact in reference_values("channel"):
        assert problem.solve(**at).outputs == pytest.approx(exact, rel=5e-3)
        assert problem.evaluate(model, **at).outputs == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.nightly
def test_an_output_that_only_the_mesh_keeps_from_zero_costs_nothing(method, monkeypatch):
    plain = hp.solve_pgd(couette.build_problem(size_factor=2), method=method, output_tol=1e-3)
    build = hp.StokesProblem

    def with_force(*arguments, outputs, **options):
        return build(*arguments, outputs=outputs | {"force": hp.Force("inner", 0)}, **options)

    monkeypatch.setattr(hp, "StokesProblem", with_force)
    model = hp.solve_pgd(couette.build_problem(size_factor=2), method=method, output_tol=1e-3)
    assert model.report.factorisations <= plain.report.factorisations + 1
    assert np.abs(model.output("force", radius=RADII)).max() < 1e-8


@pytest.mark.nightly
def test_the_channel_in_metres_gives_the_scaled_answer():
    domain = hp.read_mesh(MESHES / "channel.geo", order=2, size_factor=3)

    def solve(metre, viscosity):
        domain.mesh.geometry.x[:] *= metre
        displacement = [
            (lambda X: channel.inflate(X / metre), lambda mu1: metre * mu1 / 10),
            (lambda X: channel.widen(X / metre), lambda mu2: metre * mu2),
        ]
        problem = hp.StokesProblem(
            hp.Domain(domain.mesh, domain.facet_tags, domain.names),
            hp.Mapping([hp.Parameter("mu1", -1, 1), hp.Parameter("mu2", 0, 2)], displacement),
            degree=1,
            viscosity=viscosity,
            boundaries={
                "inlet": hp.Velocity(lambda X: channel.inflow(X / metre)),
                "outlet": hp.Traction(),
                ("wall", "sphere"): hp.NoSlip(),
                "symmetry": hp.Slip(),
            },
            outputs={"drag": hp.Force("sphere", 0), "drop": hp.PressureDrop("inlet", "outlet")},
        )
        model = hp.solve_pgd(problem, tol=1e-2, output_tol=1e-3)
        drag, drop = (model.output(name, mu1=0.3, mu2=1.2) / viscosity for name in model.outputs)
        return model.report.modes, model.report.factorisations, drag / metre, drop * metre

    assert solve(1, 1) == pytest.approx(solve(1e-6, 1e-3), rel=1e-8)
