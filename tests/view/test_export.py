"""Exports, as VTK itself reads them."""

from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from model import synthetic
from numpy.testing import assert_allclose
from view.vtk_reading import interpolated, read, sizes
from vtkmodules.vtkCommonDataModel import vtkLagrangeTetra, vtkLagrangeTriangle

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.view.vtk_files import cell_nodes

AT = {"a": 0.6, "b": 0.7}


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize(("dim", "kind"), [(2, vtkLagrangeTriangle), (3, vtkLagrangeTetra)])
def test_nodes_are_in_vtks_order(dim, kind, order):
    nodes, cell = cell_nodes(dim, order), kind()
    cell.GetPointIds().SetNumberOfIds(len(nodes))
    cell.GetPoints().SetNumberOfPoints(len(nodes))
    cell.Initialize()
    assert_allclose(nodes, np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim], atol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_shape_has_the_right_volume_and_values(dim, shared_path):
    model = synthetic.build(dim, 5 - dim, comm=MPI.COMM_WORLD, outputs={'<"é&': lambda a, b: a * b})
    model.export(shared_path / "flow.vtu", **AT)
    grid = read(shared_path / "flow.vtu")
    volumes = sizes(grid, "Area" if dim == 2 else "Volume")
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1 + AT["a"] / 2, rel=1e-9)

    points, velocity = interpolated(grid, "velocity")
    pressure = synthetic.pressure(points, **AT)
    assert_allclose(velocity[:, :dim], synthetic.velocity(points, **AT), atol=1e-11)
    assert_allclose(interpolated(grid, "pressure")[1], pressure, atol=1e-11)
    gradient = np.pad(synthetic.velocity_gradient(points, **AT), [(0, 0)] + 2 * [(0, 3 - dim)])
    stress = synthetic.VISCOSITY * (gradient + gradient.swapaxes(1, 2))
    stress -= pressure[:, None, None] * np.eye(3)
    assert_allclose(interpolated(grid, "stress")[1], stress.reshape(-1, 9), atol=1e-11)
    undeformed = points - interpolated(grid, "displacement")[1][:, :dim]
    assert_allclose(synthetic.bend(undeformed, **AT), points, atol=1e-12)
    assert grid.GetFieldData().GetArray('output <"é&').GetValue(0) == pytest.approx(0.42)


def test_the_exported_stresses_follow_the_viscosity(tmp_path):
    model = synthetic.with_varying_viscosity(synthetic.build())
    model.export(tmp_path / "flow.vtu", **AT)
    points, stress = interpolated(read(tmp_path / "flow.vtu"), "stress")
    assert_allclose(stress.reshape(-1, 3, 3)[:, :2, :2], model.stress(points, **AT), atol=1e-10)


@pytest.mark.parallel
def test_a_sweep_is_an_animation_in_its_parameter(shared_path):
    synthetic.build(comm=MPI.COMM_WORLD).export(shared_path / "a&b.pvd", a=[0, 0.5, 1], b=0.3)
    frames = ElementTree.parse(shared_path / "a&b.pvd").findall("Collection/DataSet")
    assert [float(each.get("timestep")) for each in frames] == [0, 0.5, 1]
    areas = [sizes(read(shared_path / each.get("file")), "Area").sum() for each in frames]
    assert_allclose(areas, [1, 1.25, 1.5])


@pytest.mark.parallel
def test_the_exported_modes_add_up_to_the_flow(shared_path):
    model = synthetic.build(comm=MPI.COMM_WORLD)
    model.export_modes(shared_path / "modes.vtu")
    grid, weights = (
        read(shared_path / "modes.vtu"),
        model.data.modes.coefficients(np.array([[1, 0.5]])),
    )
    points = synthetic.bend(interpolated(grid, "velocity_01")[0], 1, 0.5)
    modes = [interpolated(grid, f"pressure_{i + 1:02}")[1] for i in range(model.report.modes)]
    assert_allclose(weights[0] @ modes, synthetic.pressure(points, 1, 0.5), atol=1e-11)


@pytest.mark.parallel
def test_bad_exports_are_refused(shared_path):
    model = synthetic.build(comm=MPI.COMM_WORLD)
    with pytest.raises(hp.HDGPGDError, match="End its name in"):
        model.export(shared_path / "flow.xdmf", **AT)
    with pytest.raises(hp.HDGPGDError, match="holds one shape"):
        model.export(shared_path / "flow.vtu", a=[0, 1], b=0)
    assert not list(shared_path.iterdir())
