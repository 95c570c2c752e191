"""Set-up goes one way, and makes nothing twice."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import stored
from common import MESHES
from flows import stretched_channel

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mapping import deformation, distortion
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.problem import discretisation_of

TURNING = {"inner": hp.Velocity(lambda X: (-X[1], X[0])), "outer": hp.NoSlip()}


def counted(owner):
    return mock.patch.object(owner, "__init__", autospec=True, side_effect=owner.__init__)


def test_the_equations_are_frozen():
    equations = discretisation_of(stretched_channel(cells=1)).equations
    with pytest.raises(ValueError, match="read-only"):
        equations.is_fixed[:] = True
    for part in (equations.coefficients, equations.flow.load):
        with pytest.raises(AttributeError):
            part.append(None)


def test_a_problem_takes_over_what_following_the_geometry_has_found():
    mesh = hp.read_mesh(MESHES / "obstacle.geo", order=2, size_factor=3)
    mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("radius", 0.2, 0.4)])
    walls = {tuple(mesh.boundaries): hp.NoSlip()}
    with (
        counted(deformation.Deformation) as deformations,
        counted(distortion._Search) as searches,
        mock.patch.object(deformation, "approximate") as fits,
    ):
        found = hp.StokesProblem(mesh, mapping, boundaries=walls, degree=2).deformation
        points = found.box.sample(5)
        assert found.separated_factors(points) == pytest.approx(found.factors(points), abs=1e-12)
    assert not deformations.called and not searches.called and not fits.called


@pytest.mark.parallel
@pytest.mark.lengthy
def test_refining_builds_each_mesh_once():
    mesh = hp.read_mesh(MESHES / "couette.geo", order=2, size_factor=4)
    coarse = hp.StokesProblem(mesh, boundaries=TURNING, outputs={"T": hp.Torque("inner")}, degree=2)
    with counted(Discretisation) as built:
        fine = coarse.refined(output_tol=1e-3, progress=False)
    meshes = [call.args[3].domain for call in built.call_args_list]
    assert meshes.count(fine.mesh) == 1 and coarse.mesh is mesh
    exact = -4 * np.pi * 25 / 24
    assert fine.solve().output("T") == pytest.approx(exact, rel=1e-3)
    assert coarse.solve().output("T") == pytest.approx(exact, rel=0.1)


def test_a_free_body_does_not_take_the_old_model_of_a_held_one():
    held = stored.bearing()
    spinning = hp.Physical(lambda x, offset: [-x[1], x[0] - offset])
    boundaries = {"inner": hp.FreeBody(surface=spinning), "outer": hp.NoSlip()}
    free = hp.StokesProblem(held.mesh, held.mapping, boundaries=boundaries, degree=1, viscosity=0.7)
    with pytest.raises(hp.HDGPGDError, match="motion 0 of the body 'inner'"):
        free.evaluate(hp.load(Path(__file__).parents[1] / "data" / "bearing-v1.h5"), offset=0.5)


def test_the_stabilisation_cannot_depend_on_the_parameters():
    with pytest.raises(hp.HDGPGDError, match="tau is 'height'"):
        stretched_channel(tau="height")
