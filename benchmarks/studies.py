"""A command line for benchmarks that consist of independent studies."""

import argparse
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tables import Table, publish

ROOT = Path(__file__).resolve().parents[1]
MESHES, CASES = ROOT / "meshes", ROOT / "tests" / "data" / "cases"


def worst_error(found: ArrayLike, exact: ArrayLike) -> float:
    """The largest error, each relative to its own exact value."""
    return float(np.abs(np.divide(found, exact) - 1).max())


def run(description: str, studies: Iterable[Callable[[], Table]]) -> None:
    """Run the studies that the user names, or all, and publish each table as it is done."""
    by_name = {each.__name__: each for each in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--studies", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--out", type=Path, default=Path("out", Path(sys.argv[0]).stem))
    options = parser.parse_args()
    for name in options.studies:
        publish([by_name[name]()], options.out / f"{name}.md")
