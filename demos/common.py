"""What the demos share: their command line, and how they print and draw their results."""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

from matplotlib.axes import Axes

import dolfinx_hdgpgd as hp

MESHES = Path(__file__).resolve().parent.parent / "meshes"

type Values = dict[str, float]


def command_line(description: str, degree: int, amplitude_tol: float) -> argparse.Namespace:
    """The user's choices. `solver` holds the arguments for `solve_pgd`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--out", type=Path, default=Path("out", Path(sys.argv[0]).stem), help="folder of results")
    add("--degree", type=int, default=degree, help="polynomial degree")
    add("--size-factor", type=float, default=1.0, help="multiplies the size of the cells")
    add(
        "--method",
        choices=["reduced_basis", "progressive", "accelerated", "greedy"],
        default="reduced_basis",
        help=f"progressive, or greedy, is the paper's Algorithm 1, run to a relative L² amplitude "
        f"of {amplitude_tol:g}, and followed by an update of its parametric functions",
    )
    options = parser.parse_args()
    greedy = hp.Greedy(norm="l2", amplitude_tol=amplitude_tol, update=True)
    by_amplitude = {"method": greedy, "tol": None, "output_tol": None}
    options.solver = by_amplitude if options.method in ("progressive", "greedy") else {}
    return options


def show(*parts: object) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def report(problem: hp.StokesProblem, model: hp.Model, folder: Path) -> None:
    """Describe the model, and put it in `folder` with its figures."""
    show(f"{problem}\n{model}\n")
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / "model.h5")
    hp.plot.summary(model, folder)
    show(f"The model and its figures are in {folder}\n")


def save(axes: Axes | None, path: Path) -> None:
    """Write the figure of `axes`. The plot helpers give them to rank 0 alone."""
    if axes is not None and MPI.COMM_WORLD.rank == 0:
        axes.get_figure(root=True).savefig(path, dpi=130)


def reference_values(example: str) -> list[tuple[Values, Values]]:
    """Parameters and outputs from an independent code, on a fresh mesh of each shape."""
    points = json.loads(Path(__file__).with_name("reference.json").read_text())[example]["points"]
    return [(point["parameters"], point["outputs"]) for point in points]


def compare(model: hp.Model, truth: list[tuple[Values, Values]]) -> None:
    """Print the model's outputs beside the true ones."""
    shapes = [" ".join(f"{name}={value:g}" for name, value in at.items()) for at, _ in truth]
    width = max(18, 2 + max(map(len, shapes)))
    show(f"{'shape':<{width}}{'output':<17}{'model':>14}{'reference':>14}{'error':>10}")
    for shape, (parameters, outputs) in zip(shapes, truth, strict=True):
        for name, exact in outputs.items():
            value = model.output(name, **parameters)
            numbers = f"{value:14.7f}{exact:14.7f}{abs(value / exact - 1):10.1e}"
            show(f"{shape:<{width}}{name:<17}{numbers}")
