"""A channel whose upper wall is a spline with many free heights, all of whose modes overlap.

The runs go from the smallest to the largest, so the process's peak memory is that of the last.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from tables import Table, publish

import dolfinx_hdgpgd as hp

SCRIPT = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 6, 1}; MeshSize{:} = 0.2;
Physical Curve("bottom") = {1}; Physical Curve("outlet") = {2}; Physical Curve("top") = {3};
Physical Curve("inlet") = {4}; Physical Surface(1) = {1};
"""


def build_problem(count: int) -> hp.StokesProblem:
    """The channel with `count` heights, each of which moves by a quarter of its width."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "channel.geo").write_text(SCRIPT)
        mesh = hp.read_mesh(Path(folder, "channel.geo"), order=3)
    heights = [hp.Parameter(f"h{i}", -0.25, 0.25) for i in range(count)]
    moves = {(i + 1, 1): (0, f"h{i}") for i in range(count)}
    motion = hp.motions.free_form((0, 0), (6, 1), shape=(count + 2, 2), moves=moves)
    return hp.StokesProblem(
        mesh,
        hp.Mapping.from_boundaries(mesh, heights, {"top": motion}),
        boundaries={
            "inlet": hp.Velocity(lambda X: (6 * X[1] * (1 - X[1]), 0)),
            "outlet": hp.Traction(),
            ("top", "bottom"): hp.NoSlip(),
        },
        outputs={"drop": hp.PressureDrop("inlet", "outlet")},
    )


def query_time(query: Callable, shapes: list[dict[str, float]]) -> str:
    """The mean over different shapes, since a model remembers its last one."""
    start = time.perf_counter()
    for shape in shapes:
        query("drop", **shape)
    return f"{1e3 * (time.perf_counter() - start) / len(shapes):.2g} ms"


def measure(count: int) -> dict[str, object]:
    """The figures of one run."""
    problem = build_problem(count)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-3, mesh_errors=False, progress=False)
    report, peak = model.report, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    check = problem.check(model, points=100)
    return {
        "Parameters": count,
        "Factorisations": report.factorisations,
        "`solve_pgd`": f"{report.seconds:.1f} s" + ("" if report.converged else ", not converged"),
        "Peak memory": f"{peak:.1f} GB",
        "Form": "Online ROM" if model.data.reduced_problem else "Polynomial",
        "Estimated error": report.output_errors["drop"],
        "True error": check.output_errors["drop"],
        "`output`": query_time(model.output, check.points),
        "`gradient`": query_time(model.gradient, check.points),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", nargs="+", type=int, default=[4, 12, 24])
    parser.add_argument("--out", type=Path, default=Path("out/many_parameters.md"))
    options = parser.parse_args()
    rows = [measure(count) for count in sorted(options.parameters)]
    table = Table("Many parameters", *rows[0])
    for row in rows:
        table.add(*row.values())
    publish([table], options.out)
