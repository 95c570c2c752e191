"""A model from the solver, saved and loaded, against Stokes's flow past a sphere."""

from mpi4py import MPI

import numpy as np
import pytest
import sphere
from numpy.testing import assert_allclose
from view.vtk_reading import interpolated, read, sizes

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def solved():
    return hp.solve_pgd(sphere.build_problem(degree=4, size_factor=0.5), tol=1e-6)


@pytest.fixture(scope="module")
def loaded(solved, tmp_path_factory):
    path = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("sphere")) / "model.h5"
    solved.save(path)
    return hp.load(path)


def fluid_points(radius):
    """Points all over the fluid, with some on the sphere, the outer boundary and the axis."""
    r, angle = np.meshgrid(np.linspace(radius, 5, 9), np.linspace(0, np.pi, 14))
    return np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])


@pytest.mark.lengthy
def test_the_slope_of_the_drag_is_six_pi(loaded):
    slopes = loaded.gradient("drag", radius=np.linspace(1, 3, 41))["radius"]
    assert_allclose(slopes, 6 * np.pi, rtol=1e-4)
    assert loaded.moments("drag").std == pytest.approx(6 * np.pi / np.sqrt(3), rel=1e-4)


@pytest.mark.parametrize("radius", [1.0, 1.7, 3.0])
def test_probes_match_the_exact_fields(solved, loaded, radius):
    points = fluid_points(radius)
    velocity, pressure = loaded.probe(points, radius=radius)
    assert_allclose(velocity, sphere.exact_velocity(points.T, radius).T, atol=1e-4)
    # An enclosed flow's pressure has a level of its own.
    assert np.ptp(pressure - sphere.exact_pressure(points.T, radius)) < 1e-3
    assert_allclose(solved.probe(points, radius=radius)[0], velocity, atol=1e-12)
    assert np.isnan(loaded.probe([[0, 0.999 * radius], [0, 5.005]], radius=radius)[1]).all()


def test_the_traction_on_the_sphere_is_uniform(loaded):
    angle = np.linspace(0, np.pi, 30)
    normals = np.column_stack([np.cos(angle), np.sin(angle)])
    traction = np.einsum("pij,pj->pi", loaded.stress(2 * normals, radius=2), normals)
    assert_allclose(traction, np.tile([3 / 4, 0], (30, 1)), atol=1e-3)


def test_sensitivities_match_the_exact_ones(loaded):
    points = fluid_points(2.0)
    exact = sphere.exact_velocity(points.T + 0j, 2 + 1e-30j).imag.T * 1e30
    assert_allclose(loaded.sensitivity(points, radius=2)["radius"][0], exact, atol=1e-3)
    on_wall = points[::9]
    assert_allclose(loaded.material_sensitivity(on_wall, radius=2)["radius"][0], 0, atol=1e-4)


def test_the_export_has_the_area_and_the_hoop_stress(solved, shared_path):
    solved.export(shared_path / "flow.vtu", radius=2)
    grid = read(shared_path / "flow.vtu")
    # VTK joins the nodes with straight lines, and so misses a little.
    assert sizes(grid, "Area").sum() == pytest.approx(np.pi / 2 * (25 - 4), rel=2e-4)
    points, stress = interpolated(grid, "stress")
    hoop = 2 * sphere.exact_velocity(points.T, 2)[1] / points[:, 1]
    assert_allclose(stress[:, 8] + interpolated(grid, "pressure")[1], hoop, atol=1e-3)
