"""Problems that differ only in where each input acts must not take each other's models."""

import dolfinx
import numpy as np
import pytest
from flows import SIDES, divided_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points, first_difference
from dolfinx_hdgpgd.problem import discretisation_of
from dolfinx_hdgpgd.stokes.identity import fingerprint

FREE = hp.FreeBody()
SWAPS = [
    ("walls", hp.Slip(), hp.Slip(1e-6)),
    ("walls", hp.Slip("s"), hp.Slip("t")),
    ("walls", hp.Pressure(1e5), hp.Pressure(1e5 + 1)),
    ("bodies", FREE, hp.FreeBody(force=(1e-9, 0))),
    ("bodies", hp.FreeBody(force=("s", "t")), hp.FreeBody(force=("t", "s"))),
    ("bodies", FREE, hp.FreeBody(deforming=True)),
    ("regions", "s", "t"),
    ("regions", 0, lambda s: (s - 1.5) ** 2),
    ("drops", "s", "t"),
    ("outputs", hp.BodyVelocity("A", "x"), hp.BodyVelocity("B", "x")),
    ("outputs", hp.BodySpin("A"), hp.Dissipation()),
    ("partners", "east", "out"),
]


@pytest.fixture(scope="module")
def cell():
    """Two plates, each in a region of its own, which are alike under a half turn."""
    box = divided_box(
        2,
        4,
        A=lambda x: np.isclose(x[0], 0.375) & np.isclose(x[1], 0.25),
        B=lambda x: np.isclose(x[0], 0.625) & np.isclose(x[1], 0.75),
    )
    index_map = box.mesh.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    is_upper = dolfinx.mesh.compute_midpoints(box.mesh, 2, cells)[:, 1] > 0.5
    tags = dolfinx.mesh.meshtags(box.mesh, 2, cells, 1 + is_upper.astype(np.int32))
    upper = {
        name: lambda x, end=end: np.isclose(x[0], end) & (x[1] > 0.5 - 1e-9)
        for end, name in enumerate(["in", "out"])
    }
    lower = {
        name: lambda x, end=end: np.isclose(x[0], end) & (x[1] < 0.5 + 1e-9)
        for end, name in enumerate(["west", "east"])
    }
    domain = hp.Domain(
        box.mesh, box.facet_tags, dict(box.names), cell_tags=tags, boundaries=upper | lower
    )
    motion = [(lambda X: (X[0], 0), lambda t: (t - 1) / 20)]
    parameters = [hp.Parameter(name, 1, 2) for name in "st"]
    return domain, hp.Mapping.from_boundaries(domain, parameters, dict.fromkeys("AB", motion))


def checksums(cell, kind, *pair):
    given = {"walls": [hp.NoSlip()] * 2, "bodies": [FREE] * 2, "regions": [1, 1], kind: pair}
    sides = dict(zip(SIDES[2:4], given["walls"], strict=True))
    if kind == "drops":
        sides = dict(zip([SIDES[:2], SIDES[2:4]], map(hp.Periodic, pair), strict=True))
    elif kind == "partners":
        sides |= dict.fromkeys(zip(("west", "in"), pair, strict=True), hp.Periodic())
    else:
        sides[SIDES[:2]] = hp.NoSlip()
    problem = hp.StokesProblem(
        *cell,
        boundaries=sides | dict(zip("AB", given["bodies"], strict=True)),
        resistance=dict(zip((1, 2), given["regions"], strict=True)),
        outputs=dict(zip("ab", given.get("outputs", ()), strict=False)),
        degree=1,
    )
    stokes = discretisation_of(problem).stokes
    return fingerprint(stokes, fingerprint_points(stokes.layout.box))


@pytest.mark.parametrize(("kind", "one", "other"), SWAPS)
def test_a_swap_changes_the_fingerprint(cell, kind, one, other):
    assert first_difference(checksums(cell, kind, one, other), checksums(cell, kind, other, one))
