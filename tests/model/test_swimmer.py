"""The full-size swimmer, whose mapping squeezes some cells 34 times."""

import base64
import json
import re
import zlib

import numpy as np
import pytest
import swimmer

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.model.distribution import fields_in_cells, whole_mesh
from dolfinx_hdgpgd.view import surface


@pytest.fixture(scope="module")
def model():
    return hp.solve_pgd(swimmer.build_problem())


def unpacked(array):
    data = zlib.decompress(base64.b64decode(array["deflated"]))
    return np.frombuffer(data, array["type"]).reshape(array["shape"])


def test_probes_find_every_squeezed_cell(model):
    local = np.vstack([[0.2, 0.3], simplex.lagrange_nodes(2, 3)])
    point, shapes = np.array([1.0, 2.0]), model.data.shapes
    points = simplex.lagrange_basis(shapes.order, local)[0] @ shapes.deformed(point)
    _, pressure = model.probe(points, mu1=1, mu2=2)
    assert np.isfinite(pressure).all()
    degree, fields = model.data.modes.degree, fields_in_cells(model.data, point, shapes.cell_ids)
    inside = fields["pressure"][:, 0] @ simplex.legendre(degree, local[0])[0]
    assert pressure[:, 0] == pytest.approx(inside, abs=1e-10)


def test_the_page_is_small_and_its_fields_are_within_a_step_of_colour(model, tmp_path):
    model.export_explorer(tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 10e6
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    data = json.loads(re.search(r'id="data">(.*?)</script>', text)[1])
    mesh = whole_mesh(model.data.shapes)
    for point in model.data.box.sample(4, seed=5):
        degree, fields = model.data.modes.degree, fields_in_cells(model.data, point, mesh.cell_ids)
        weights = model.data.modes.coefficients(point[None])[0]
        for name in "velocity", "pressure":
            exact = surface.plane_cells(mesh).values(fields[name], degree).ravel()
            shown = weights @ unpacked(data[name]["mix"]) @ unpacked(data[name]["modes"])
            assert np.abs(shown - exact).max() < np.ptp(exact) / 256
