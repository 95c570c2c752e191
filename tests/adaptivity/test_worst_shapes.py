"""The mesh's error on stretched cells and over wide ranges, against exact solutions."""

from mpi4py import MPI

import flows
import numpy as np
import pytest
import ufl
from adaptivity.problems import QUIET, estimate
from generator.measuring import Samples
from generator.recipe import Recipe
from mapping.samples import MESHES

import dolfinx_hdgpgd as hp

ROUGH = {"tol": 1e-2, "output_tol": 1e-4, "pointwise": True} | QUIET


def driven(mesh, mapping, **options):
    """A unit pressure drives a flow along the unit box."""
    walls = {flows.SIDES[2 : 2 * mesh.dim]: hp.NoSlip()}
    return hp.StokesProblem(
        mesh,
        mapping,
        boundaries={"left": hp.Pressure(1), "right": hp.Pressure(0)} | walls,
        outputs={"rate": hp.FlowRate("right")},
        **{"degree": 2} | options,
    )


def duct(low, high, cells=2, comm=MPI.COMM_WORLD, **options):
    widening = [(lambda X: (0, X[1], 0), lambda width: width - 1)]
    mapping = hp.Mapping([hp.Parameter("width", low, high)], widening)
    return driven(flows.unit_box(3, cells, comm=comm), mapping, **options)


def duct_rate(width):
    n, (short, long) = np.arange(1, 400, 2), sorted([width, 1])
    series = (np.tanh(n * np.pi * long / (2 * short)) / n**5).sum()
    return short**3 * long / 12 * (1 - 192 * short / (np.pi**5 * long) * series)


def brinkman_rate(resistance):
    half = np.sqrt(resistance) / 2
    return (1 - np.tanh(half) / half) / resistance


def rate_error(problem, exact, **at):
    return abs(exact / problem.solve(**at).output("rate") - 1)


@pytest.mark.parametrize(("low", "high", "tau"), [(0.4, 12, 10), (0.08, 2.5, 10), (1, 10, 100)])
def test_a_stretched_duct_is_covered_and_its_worst_end_is_named(low, high, tau):
    problem = duct(low, high, tau=tau)
    report = hp.solve_pgd(problem, **ROUGH).report
    errors = {w: rate_error(problem, duct_rate(w), width=w) for w in (low, 1, high)}
    assert 0.8 < report.mesh_errors["rate"] / max(errors.values()) < 5
    if tau == 10:
        assert report.mesh_error_shapes["rate"] == {"width": max(errors, key=errors.get)}


def duct_speed(points, width):
    n = np.pi * np.arange(1, 200, 2)[:, None]
    middle, half = n * np.abs(points[:, 1] - width / 2), n * width / 2
    fading = np.exp(middle - half) * (1 + np.exp(-2 * middle)) / (1 + np.exp(-2 * half))
    return (4 / n**3 * np.sin(n * points[:, 2]) * (1 - fading)).sum(axis=0)


@pytest.mark.parametrize(("degree", "tau"), [(2, 1), (2, 10), (3, 10)])
@pytest.mark.parametrize("width", [0.2, 3.3])
def test_the_error_of_the_velocity_is_covered_in_stretched_cells(degree, tau, width):
    problem = duct(width, 2 * width, degree=degree, tau=tau)
    samples = Samples(problem.solve(width=width), Recipe(degree=3))
    exact = np.outer(duct_speed(samples.points, width), [1, 0, 0])
    assert 0.7 < estimate(problem).errors.fields[0] / samples.norm(samples.velocity - exact) < 3


RANGES = {
    "plain": (hp.Parameter("s", 1, 1e7), lambda s: s, np.geomspace(1, 1e7, 15)),
    "exponent": (hp.Parameter("s", 0, 8), lambda s: 10**s, np.linspace(0, 8, 17)),
    "permeability": (hp.Parameter("s", 1e-6, 1), lambda s: 1 / s, np.geomspace(1e-6, 1, 13)),
}


def porous(kind, comm=MPI.COMM_WORLD):
    parameter, resistance, _ = RANGES[kind]
    return driven(flows.unit_box(2, 4, comm=comm), hp.Mapping([parameter]), resistance=resistance)


def porous_errors(problem, kind):
    """The true error of the rate at each half decade, and the rate."""
    _, resistance, values = RANGES[kind]
    exact = brinkman_rate(resistance(values))
    return np.abs([problem.solve(s=s).output("rate") for s in values] - exact), exact


@pytest.mark.parametrize(
    ("kind", "pointwise"), [("plain", False), ("exponent", True), ("permeability", True)]
)
def test_the_worst_decade_of_a_resistance_is_found(kind, pointwise):
    problem = porous(kind)
    report = hp.solve_pgd(problem, **ROUGH | {"pointwise": pointwise}).report
    errors, exact = porous_errors(problem, kind)
    errors /= np.maximum(exact, report.output_floors["rate"])
    assert errors.max() > 2 * errors[[0, -1]].max()
    assert 0.8 < report.mesh_errors["rate"] / errors.max() < 7


def test_refinement_meets_its_tolerance_at_every_decade():
    refined = porous("exponent").refined(output_tol=3e-3, pointwise=True, **QUIET)
    errors, exact = porous_errors(refined, "exponent")
    assert (errors / exact).max() < 3e-3


def test_refinement_meets_its_tolerance_on_a_stretched_duct():
    coarse = duct(0.2, 5, degree=3)
    assert rate_error(coarse, duct_rate(5), width=5) > 3e-3
    refined = coarse.refined(output_tol=3e-3, pointwise=True, **QUIET)
    assert max(rate_error(refined, duct_rate(w), width=w) for w in (0.2, 5)) < 3e-3


def wannier_force(offset):
    """On a journal of radius 1 that turns in a bearing of radius 2."""
    near = 3 / (2 * offset) - offset / 2
    far, s = near + offset, np.sqrt(near**2 - 1)
    logarithm = np.log((near + s) * (far - s) / ((near - s) * (far + s)))
    return 8 * np.pi * offset / (5 * logarithm - 4 * s * offset)


def test_a_pointwise_error_is_worst_where_the_output_crosses_zero():
    mesh = hp.read_mesh(MESHES / "couette.geo", size_factor=2, constants={"outer": 2})
    shift = {"inner": hp.motions.translate("offset", 0)}
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, [hp.Parameter("offset", -0.6, 0.85)], shift),
        degree=2,
        boundaries={"inner": hp.Velocity(ufl.perp), "outer": hp.NoSlip()},
        outputs={"force": hp.Force("inner", "y")},
    )
    report = hp.solve_pgd(problem, **ROUGH).report
    assert abs(report.mesh_error_shapes["force"]["offset"]) < 0.03
    for offset in 0.01, 0.3, 0.85:
        exact = wannier_force(offset)
        error = abs(problem.solve(offset=offset).output("force") - exact)
        assert error / max(exact, report.output_floors["force"]) < report.mesh_errors["force"]


@pytest.mark.parallel
@pytest.mark.lengthy
def test_any_number_of_ranks_finds_the_same_decade():
    shared, alone = (
        hp.solve_pgd(porous("exponent", comm), **ROUGH).report
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert shared.mesh_errors == pytest.approx(alone.mesh_errors, rel=1e-3)
