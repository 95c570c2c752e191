"""Periodic cells."""

import numpy as np
import pytest
import ufl
from common import MESHES
from flows import SIDES, along_y, gradient_of, poiseuille, stretched_channel, unit_box

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.mapping.extension import elasticity

pytestmark = pytest.mark.parallel

LATTICE = {
    ("left", "right"): hp.Periodic(pressure_drop=1.0),
    ("bottom", "top"): hp.Periodic(),
    "post": hp.NoSlip(),
}
ALONG_X = {("left", "right"): hp.Periodic(pressure_drop=1), ("bottom", "top"): hp.NoSlip()}
# From fundamental solutions, converged to 1e-12: the flow out through the right and the top.
SHEARED = {
    (0.25, 0.1): (0.0196978535, -0.00125174314),
    (0.25, 0.25): (0.0188323669, -0.00348526456),
    (0.3, 0.4): (0.0098224957, -0.00337025426),
}


@pytest.mark.lengthy
def test_a_sheared_lattice_from_one_model():
    mesh = hp.read_mesh(MESHES / "posts.geo", 4, constants={"shift": 0.2}, size_factor=1.5)
    parameters = [hp.Parameter("radius", 0.25, 0.3), hp.Parameter("shift", 0.1, 0.4)]
    outputs = {
        "right": hp.FlowRate("right"),
        "top": hp.FlowRate("top"),
        "drag": hp.Force("post", 0),
    }
    mapping = hp.Mapping.from_geometry(mesh, parameters)
    problem = hp.StokesProblem(mesh, mapping, boundaries=LATTICE, outputs=outputs, degree=4)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-6, progress=False)
    for (radius, shift), rates in SHEARED.items():
        found = [model.output(name, radius=radius, shift=shift) for name in outputs]
        assert found == pytest.approx([*rates, 1.0], rel=1e-5)


@pytest.mark.parametrize("method", ["accelerated", "greedy"])
@pytest.mark.parametrize("cells", [1, 3])
@pytest.mark.lengthy
def test_a_channel_by_a_pressure_drop(method, cells):
    problem = stretched_channel(cells=cells, boundaries=ALONG_X)
    errors = problem.solve(height=1.7).errors(poiseuille, lambda x: -x[0], gradient_of(poiseuille))
    model = hp.solve_pgd(problem, method=method, output_tol=1e-4, progress=False)
    assert max(errors.values()) < 1e-10
    assert model.output("flow", height=1.7) == pytest.approx(1.7**3 / 12, rel=3e-4)


def test_a_source_drives_a_pipe_and_a_slab():
    pipe = {("left", "right"): hp.Periodic(), "bottom": hp.Axis(), "top": hp.NoSlip()}
    flow = stretched_channel(boundaries=pipe, source=(1, 0), axisymmetric=True).solve(height=1.5)
    assert flow.output("flow") == pytest.approx(np.pi * 1.5**4 / 8)
    slab = ALONG_X | {("back", "front"): hp.Periodic(pressure_drop=-2)}
    outputs = {"x": hp.FlowRate("right"), "z": hp.FlowRate("front")}
    flow = hp.StokesProblem(unit_box(3, 2), boundaries=slab, outputs=outputs, degree=2).solve()
    assert flow.outputs == pytest.approx({"x": 1 / 12, "z": -2 / 12})


def test_three_directions_with_a_resistance():
    sides = {SIDES[i : i + 2]: hp.Periodic(pressure_drop=i + 1) for i in (0, 2, 4)}
    outputs = {name: hp.FlowRate(name) for name in SIDES[1::2]}
    problem = hp.StokesProblem(
        unit_box(3, 1), boundaries=sides, outputs=outputs, resistance=4, degree=1
    )
    assert list(problem.solve().outputs.values()) == pytest.approx([1 / 4, 3 / 4, 5 / 4])


@pytest.mark.parametrize("degree", [1, 2])
def test_the_rate_is_k_plus_1(degree):
    def velocity(x):
        s, c = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
        return np.array([s[0] * c[1], -c[0] * s[1]])

    def source(x):
        return (8 * np.pi**2 + 3) * velocity(x) + [2 * np.pi * np.cos(2 * np.pi * x[0]), 0 * x[0]]

    sides = {SIDES[:2]: hp.Periodic(), SIDES[2:4]: hp.Periodic()}
    exact = velocity, lambda x: np.sin(2 * np.pi * x[0]), gradient_of(velocity)
    coarse, fine = (
        hp.StokesProblem(
            unit_box(2, cells),
            boundaries=sides,
            source=hp.Physical(source),
            resistance=3,
            degree=degree,
        )
        .solve()
        .errors(*exact)
        for cells in (16, 32)
    )
    assert min(np.log2(coarse[name] / fine[name]) for name in fine) > degree + 0.8


@pytest.mark.lengthy
def test_a_script_is_made_periodic(shared_path):
    script = shared_path / "uneven.geo"
    if unit_box(2, 1).comm.rank == 0:
        lines = (
            (MESHES / "posts.geo").read_text().replace("{1, shift, 0, h}", "{1, shift, 0, h / 3}")
        )
        script.write_text("\n".join(each for each in lines.splitlines() if "Periodic" not in each))
    mesh = hp.read_mesh(script, constants={"radius": 0.25, "shift": 0.1, "h": 0.15})
    growth = {"post": hp.motions.scale("size", about=(0.5, 0.55))}
    mapping = hp.Mapping.from_boundaries(mesh, [hp.Parameter("size", 0.9, 1.1)], growth)
    problem = hp.StokesProblem(
        mesh, mapping, boundaries=LATTICE, outputs={"rate": hp.FlowRate("right")}
    )
    assert problem.solve(size=1).output("rate") == pytest.approx(SHEARED[0.25, 0.1][0], rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_sliding_sides_slide_alike(dim):
    """A wall with no symmetry gives the flow that a mapping written by hand gives."""
    mesh, height = unit_box(dim, 6 if dim == 2 else 3), hp.Parameter("height", 0, 0.08)
    boundaries = ALONG_X | ({SIDES[4:]: hp.Periodic()} if dim == 3 else {})

    def wave(X):
        return ufl.as_vector([0, X[1] * ufl.sin(2 * np.pi * X[0] + 0.4), 0][:dim])

    lift = [(wave, lambda height: height)]
    sliding = [*SIDES[:2], *SIDES[4 : 2 * dim]]
    extended = hp.Mapping.from_boundaries(mesh, [height], {"top": lift}, sliding)
    rates = [
        hp.StokesProblem(mesh, mapping, boundaries=boundaries, outputs={"q": hp.FlowRate("right")})
        .solve(height=0.08)
        .output("q")
        for mapping in (extended, hp.Mapping([height], lift))
    ]
    assert rates[0] == pytest.approx(rates[1], rel=1e-3)
    assert abs(12 * rates[0] - 1) > 0.02


def test_sliding_sides_are_tied_by_one_more_extension(monkeypatch):
    mesh, extend, motions = unit_box(2, 4), elasticity.extended_modes, []
    lift = [(lambda X: (0, ufl.sin(2 * np.pi * X[0])), "height")]
    mapping = hp.Mapping.from_boundaries(
        mesh, [hp.Parameter("height", 0, 0.08)], {"top": lift}, SIDES[:2]
    )
    monkeypatch.setattr(
        elasticity, "extended_modes", lambda *given: motions.append(given) or extend(*given)
    )
    hp.StokesProblem(mesh, mapping, boundaries=ALONG_X)
    assert len(motions) == 1


def skewed(nodes):
    return nodes + 0.2 * np.outer(nodes[:, 0] * nodes[:, 1] * (1 - nodes[:, 1]), [0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            lambda: {"mesh": unit_box(2, 3, move=skewed)},
            r"'left' and 'right' do not match at \(1, ",
        ),
        (
            lambda: {
                "mapping": hp.Mapping(
                    [hp.Parameter("a", 0, 1)],
                    [(lambda X: (0, X[0] * ufl.sin(np.pi * X[1]) / 9), lambda a: a)],
                )
            },
            "not moved alike",
        ),
        (lambda: {"boundaries": {SIDES[:4]: hp.Periodic()}}, "takes a pair"),
        (
            lambda: {"boundaries": {SIDES[:2]: hp.Periodic(), SIDES[2:4]: hp.Periodic()}},
            "rigid motion",
        ),
        (lambda: {"boundaries": ALONG_X | {SIDES[2:4]: hp.Slip()}}, r"slide along \(1, 0\)"),
        (lambda: {"boundaries": {(0, 2): hp.Periodic(), (1, 3): hp.NoSlip()}}, "do not match"),
        (
            lambda: {"boundaries": ALONG_X | {SIDES[:2]: hp.Periodic(pressure_drop="hight")}},
            "'height'",
        ),
        (
            lambda: {
                "mesh": unit_box(2, 2, move=lambda nodes: nodes + np.array([0, 1])),
                "mapping": hp.Mapping([hp.Parameter("a", 0, 1)], [(along_y, lambda a: a)]),
                "boundaries": {SIDES[:2]: hp.NoSlip(), SIDES[2:4]: hp.Periodic()},
                "axisymmetric": True,
            },
            "along x alone",
        ),
    ],
)
def test_bad_cells_are_refused(changes, message):
    with pytest.raises(hp.HDGPGDError, match=message):
        stretched_channel(**({"boundaries": ALONG_X} | changes()))
