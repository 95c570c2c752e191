"""Models from a script's constants, against a fresh mesh of each shape.

The shapes are the corners of the box and three random ones.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import dolfinx_hdgpgd as hp

MESHES = Path(__file__).resolve().parent.parent / "meshes"
RANGES = {
    "tee": {"radius": (0.2, 0.4), "angle": (0.8, 1.4)},
    "serpentine": {"width": (0.25, 0.55), "radius": (0.35, 0.7), "leg": (1, 3)},
    "nozzle": {"throat": (0.25, 0.7), "place": (-0.4, 0.4), "exit": (0.6, 1)},
    "chamber": {"radius": (0.2, 0.4), "fillet": (0.08, 0.22), "shift": (0, 0.25)},
}


def build_problem(mesh: hp.Domain, mapping: hp.Mapping | None, degree: int) -> hp.StokesProblem:
    """A unit drop of pressure from the inlet to each outlet."""
    outlets = [name for name in ("outlet", "branch") if name in mesh.names]
    boundaries = {"inlet": hp.Pressure(1), tuple(outlets): hp.Traction(), "wall": hp.NoSlip()}
    axisymmetric = "axis" in mesh.names
    return hp.StokesProblem(
        mesh,
        mapping,
        degree=degree,
        boundaries=boundaries | ({"axis": hp.Axis()} if axisymmetric else {}),
        outputs={name: hp.FlowRate(name) for name in outlets},
        axisymmetric=axisymmetric,
    )


def quantity(rates: list[float]) -> float:
    """The flow rate, or with two outlets the share of the second."""
    return rates[0] if len(rates) == 1 else rates[1] / sum(rates)


def compare(case: str, degree: int) -> None:
    """Print the cost of the model, and its differences from fresh meshes."""
    path, start = MESHES / f"{case}.geo", time.perf_counter()
    parameters = [hp.Parameter(name, *ends) for name, ends in RANGES[case].items()]
    mesh = hp.read_mesh(path, degree)
    mapping = hp.Mapping.from_geometry(mesh, parameters)
    print(f"{case}: {mesh}\n{mapping.wall_error}\nMapped after {time.perf_counter() - start:.0f} s")
    model = hp.solve_pgd(build_problem(mesh, mapping, degree), tol=None, output_tol=1e-4)
    print(f"Solved after {time.perf_counter() - start:.0f} s", flush=True)

    ends = np.array([*RANGES[case].values()])
    corners = np.array(np.meshgrid(*ends)).reshape(len(ends), -1).T
    for point in [*corners, *np.random.default_rng(0).uniform(*ends.T, (3, len(ends)))]:
        shape = dict(zip(RANGES[case], point.tolist(), strict=True))
        flow = build_problem(hp.read_mesh(path, degree, constants=shape), None, degree).solve()
        fresh = quantity([flow.output(name) for name in model.outputs])
        mapped = quantity([model.output(name, **shape) for name in model.outputs])
        print(f"{point.round(3)!s:<22}{mapped:12.5g}{fresh:12.5g}{mapped / fresh - 1:10.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=RANGES)
    parser.add_argument("--degree", type=int, default=3, help="of the flow and of the mesh")
    compare(**vars(parser.parse_args()))
