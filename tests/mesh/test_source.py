"""A mesh remembers its script or function, which can be opened again with other constants."""

import pickle
import signal

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx.io.gmsh import model_to_mesh
from mapping.samples import ANNULUS, measures, write

import dolfinx_hdgpgd as hp

pytestmark = pytest.mark.parallel


def disc(radius=1.0, sides=12, label="rim"):
    gmsh.model.occ.addDisk(0, 0, 0, radius, radius)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setTransfiniteCurve(1, len(range(sides + 1)))
    gmsh.model.addPhysicalGroup(1, [1], name=label)


def test_the_source_holds_every_declared_constant(shared_path):
    declared = 'size = 1e-3 * DefineNumber[ (3), Name "Parameters/size" ] * 1e3;\nouter = size;\n'
    path = write(shared_path / "a.geo", declared + ANNULUS + "Mesh.ScalingFactor = 2;")
    assert hp.read_mesh(path, 1).source.constants["size"] == 3
    mesh = hp.read_mesh(path, constants={"size": 1.5, "inner": 0.5})
    source = pickle.loads(pickle.dumps(mesh.source))
    assert source.constants == {"size": 1.5, "inner": 0.5, "outer": 1.5, "offset": 0, "h": 0.4}
    assert (source.origin, source.order, source.scale) == (path, 3, 2)
    assert measures(mesh)["outer"] == pytest.approx(6 * np.pi, rel=1e-4)
    assert source.to_mesh(source.to_gmsh([1.0, 3.0])) == pytest.approx([1, 3])


def test_a_functions_keywords_are_its_constants():
    mesh = hp.read_mesh(disc, 4, constants={"radius": 2, "sides": 16})
    assert mesh.source.constants == {"radius": 2, "sides": 16}
    assert measures(mesh) == pytest.approx({"fluid": 4 * np.pi, "rim": 4 * np.pi})
    with pytest.raises(hp.HDGPGDError, match="Did you mean 'radius'"):
        hp.read_mesh(disc, constants={"radios": 2})
    with pytest.raises(hp.HDGPGDError, match=r"disc raised .* line \d+ of test_source.py"):
        hp.read_mesh(disc, constants={"radius": -1})


def test_a_closure_may_run_a_whole_session_beside_the_users(shared_path):
    def build(radius=1):
        gmsh.initialize()
        gmsh.model().add("disc")
        disc(radius)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(shared_path / "a.msh"))
        gmsh.finalize()
        return gmsh.model

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ScalingFactor", 7)
        mesh = hp.read_mesh(build, constants={"radius": 1.5})
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
        assert gmsh.option.getNumber("Mesh.ScalingFactor") == 7
    finally:
        gmsh.finalize()
    assert mesh.order == 2
    assert measures(mesh)["rim"] == pytest.approx(3 * np.pi, rel=1e-3)
    assert not (shared_path / "a.msh").exists()


def test_a_function_may_end_by_making_a_dolfinx_mesh():
    def build(radius=1.0):
        gmsh.initialize()
        disc(radius)
        gmsh.model.addPhysicalGroup(2, [1])
        gmsh.model.mesh.generate(2)
        data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
        return data.mesh

    mesh = hp.read_mesh(build, size_factor=2)
    assert measures(mesh) == pytest.approx({"fluid": np.pi, "rim": 2 * np.pi}, rel=1e-4)
    with pytest.raises(hp.HDGPGDError, match="not the model"):
        hp.read_mesh(gmsh.model)


def test_a_crash_within_a_function_is_a_refusal():
    from petsc4py import PETSc  # noqa: F401  # for its handlers of signals

    with pytest.raises(hp.HDGPGDError, match="stopped Gmsh"):
        hp.read_mesh(lambda: signal.raise_signal(signal.SIGSEGV))
