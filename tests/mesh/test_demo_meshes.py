"""The demos' meshes stay unfolded under their mappings, at other sizes and orders too."""

import channel
import pytest
import swimmer

import dolfinx_hdgpgd as hp


@pytest.mark.parametrize(
    ("demo", "order", "size_factor", "least"),
    [
        (channel, 2, 1.3, 0.3),
        (channel, 3, 3, 0.3),
        (swimmer, 2, 3, 0.028),
        (swimmer, 4, 1.6, 0.028),
    ],
)
def test_the_mesh_is_squeezed_little_more_than_the_fluid(
    monkeypatch, demo, order, size_factor, least
):
    monkeypatch.setattr(hp, "StokesProblem", lambda mesh, mapping, **_: mapping.distortion(mesh))
    assert demo.build_problem(order, size_factor).squeeze.value > least
