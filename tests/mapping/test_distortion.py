"""The worst distortion is found, and folds are refused, wherever in the box they are."""

import numpy as np
import pytest
import ufl
from mapping.samples import MESHES, unit_box
from matplotlib.figure import Figure

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mapping.distortion import check_unfolded
from dolfinx_hdgpgd.mapping.mapping import deformation_of

pytestmark = pytest.mark.parallel

A, B = hp.Parameter("a", 0, 1), hp.Parameter("b", -1, 2)


def bend(X):
    """With the factor φ, det J = 1 + 2 φ x."""
    return X[0] ** 2, 0


def check(mesh, parameters, displacement, axisymmetric=False):
    check_unfolded(deformation_of(hp.Mapping(parameters, displacement), mesh, 2), axisymmetric)


def test_the_distortion_of_the_radial_mapping():
    def radial(X):
        r = ufl.sqrt(ufl.dot(X, X))
        return X / r * (5 - r) / 4

    mesh = hp.read_mesh(MESHES / "couette.geo", 4, size_factor=0.5)
    mapping = hp.Mapping([hp.Parameter("R", 1, 4)], [(radial, lambda R: R - 1)])
    found = mapping.distortion(mesh)
    # det J is (5 - R) / 4 on the outer circle, and R times that on the inner.
    assert (found.squeeze.value, found.stretch.value) == pytest.approx((1 / 4, 25 / 16), rel=1e-4)
    assert found.squeeze.parameters == {"R": 4}
    assert found.stretch.parameters == pytest.approx({"R": 2.5}, rel=1e-3)
    radii = np.hypot(*np.transpose([found.squeeze.position, found.stretch.position]))
    assert radii == pytest.approx([5, 1])
    assert str(found).startswith("Smallest det J: 0.25 at X = (")


def test_a_fold_at_one_corner_of_the_box():
    mesh = unit_box(2, 3)
    check(mesh, [A, B], [(bend, lambda a, b: 0.499 * a * b)])
    with pytest.raises(hp.HDGPGDError, match=r"folds.*-0.002 at X = \(1, .*\) for a=1, b=-1\."):
        check(mesh, [A, B], [(bend, lambda a, b: 0.501 * a * b)])


def test_a_fold_in_a_small_pocket_of_the_box():
    def dip(a, b):
        return -0.501 * np.exp(-((a - 0.37) ** 2 + (b - 0.81) ** 2) / 0.05**2)

    with pytest.raises(hp.HDGPGDError, match=r"folds.*a=0.37, b=0.81\."):
        check(unit_box(2, 3), [A, B], [(bend, dip)])


def test_a_fold_at_one_of_a_million_corners():
    parameters = [hp.Parameter(f"p{i}", -1, 1) for i in range(20)]
    signs = np.random.default_rng(1).choice([-1, 1], 20)
    with pytest.raises(hp.HDGPGDError, match="folds"):
        check(unit_box(2, 2), parameters, [(bend, lambda **p: signs @ [*p.values()] / 39.9)])


def test_a_mesh_that_shrinks_to_a_point_and_grows_again():
    with pytest.raises(hp.HDGPGDError, match=r"folds.*b=-0.769"):
        check(unit_box(2, 2), [B], [(lambda X: X, lambda b: 1.3 * b)])


def test_a_mirror_image_mesh_and_a_change_of_units_are_not_folds():
    mesh = unit_box(2, 2, matrix=np.diag([-1.0, 1.0]))
    mapping = hp.Mapping([A], [(lambda X: X, lambda a: 1e-6 * (1 + a) - 1)])
    check_unfolded(deformation_of(mapping, mesh, 2), axisymmetric=True)
    assert mapping.distortion(mesh).squeeze.value == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_a_radius_below_zero():
    with pytest.raises(hp.HDGPGDError, match=r"mesh has a radius below zero, at \(.*, -1\)"):
        check(unit_box(2, 2, matrix=np.diag([1.0, -1.0])), [], [], axisymmetric=True)
    with pytest.raises(hp.HDGPGDError, match=r"radius below zero: y is -1 at X = .* for b=-1"):
        check(unit_box(2, 2), [B], [((0, 1), lambda b: b)], axisymmetric=True)


def test_a_mapping_that_is_not_finite():
    with pytest.raises(hp.HDGPGDError, match=r"mapping is not finite at \("):
        check(unit_box(2, 2), [A], [(lambda X: (ufl.sqrt(X[0] - 0.5), 0), lambda a: a)])
    with pytest.raises(hp.HDGPGDError, match="not finite at b=-1"):
        check(unit_box(2, 2), [B], [(bend, lambda b: np.sqrt(b))])


def test_a_folded_mapping_is_plotted_in_its_worst_shape():
    mapping = hp.Mapping([A, B], [(lambda X: (0, X[0] * X[1]), lambda a, b: 2 * a * b)])
    distortion = mapping.distortion(mesh := unit_box(2, 2))
    assert distortion.squeeze.value < 0
    for at, title, corner in [
        (None, "a = 1,  b = -1", -1),
        ({"a": 0.75}, "a = 0.75,  b = -1", -0.5),
    ]:
        ax = hp.plot.mesh(distortion, at, Figure().add_subplot())
        if mesh.comm.rank == 0:
            assert ax.get_title() == title
            names = [text.get_text() for text in ax.get_legend().get_texts()]
            roof = np.vstack(ax.collections[1 + names.index("y1")].get_segments())
            assert roof[:, 1] == pytest.approx(1 + (corner - 1) * roof[:, 0])
    with pytest.raises(hp.HDGPGDError, match=r"mapping\.distortion\(mesh\)"):
        hp.plot.mesh(mapping)


def test_a_3d_mapping_without_parameters_is_plotted():
    distortion = hp.Mapping([], [(lambda X: (X[0], 0, 0), 1)]).distortion(unit_box(3, 1))
    ax = hp.plot.mesh(distortion, ax=Figure().add_subplot(), plane={"z": 0.4})
    if ax is not None:
        points = np.vstack([each for lines in ax.collections for each in lines.get_segments()])
        assert np.ptp(points, axis=0) == pytest.approx([2, 1])
