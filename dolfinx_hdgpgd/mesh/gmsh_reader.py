"""Gmsh's .geo and .msh files, read by a Gmsh in another process."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.mesh.arrays import MOST_CELLS, MeshArrays, check_size
from dolfinx_hdgpgd.mesh.gmsh_input import GmshInput
from dolfinx_hdgpgd.parallel import Array

_WORKER = Path(__file__).with_name("gmsh_worker.py")
# A Gmsh built with MPI would take these as an invitation to join the ranks.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")


def read_gmsh(
    path: Path, order: int | None, size_factor: float, constants: dict[str, float]
) -> MeshArrays:
    """Mesh a .geo file, or read a .msh file."""
    module = importlib.util.find_spec("gmsh")
    if module is None or module.origin is None:
        raise HDGPGDError(f"Reading {path} needs Gmsh. Install it with `pip install gmsh`.")
    with tempfile.TemporaryDirectory(prefix="hdgpgd-") as folder:
        files = GmshInput(Path(folder).absolute())
        copy = files.script(path) if path.suffix.lower() == ".geo" else files.mesh(path)
        for name in constants:
            if name not in files.words:
                raise unknown_name(f"constant in {path} called", name, sorted(files.constants))
        job: dict[str, Any] = {"path": str(copy), "order": order, "size_factor": size_factor}
        job |= {"constants": constants, "most_cells": MOST_CELLS}
        result = _run(job, copy.parent, os.path.dirname(module.origin))
        if "error" in result:
            message = result["error"]
            for each, original in files.originals.items():
                message = message.replace(str(each), str(original))
            raise HDGPGDError(f"{path} {message}")
        if "count" in result:
            check_size(result["count"])
        return _arrays(result, copy.parent)


def _arrays(result: dict[str, Any], folder: Path) -> MeshArrays:
    """The mesh that the worker has written, with rows of the points in place of Gmsh's tags."""
    dim, groups = result["dim"], result["groups"]
    tags = np.fromfile(folder / "tags.bin", np.uint64)
    by_tag = np.argsort(tags)

    def rows(name: str) -> Array:
        return np.searchsorted(tags[by_tag], np.fromfile(folder / f"{name}.bin", np.uint64))

    points = np.fromfile(folder / "points.bin").reshape(-1, 3)[by_tag]
    reference = np.reshape(result["reference"], (-1, dim))
    regions, counts = np.transpose(result["regions"])
    return MeshArrays(
        points * result["scale"],  # as saving the mesh would
        rows("cells").reshape(-1, len(reference)),
        reference,
        result["order"],
        {group: rows(f"facets {group}").reshape(dim, -1).T for group in groups},
        {name: group for name, group in zip(result["names"], groups, strict=True) if name},
        np.repeat(regions, counts),
        rows("surfaces").reshape(3, -1).T if dim == 3 else None,
    )


def _run(job: dict[str, Any], folder: Path, home: str) -> dict[str, Any]:
    """Run the worker in `folder`, with the Gmsh module that is in `home`."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    # With these paths the worker can skip `site`, whose hooks take longer than a small mesh.
    paths = [*filter(None, sys.path), home]
    environment |= {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths)),
        "GMSH_HOME": str(folder),
        "OMP_NUM_THREADS": "1",
    }
    process = subprocess.run(
        [sys.executable, "-P", "-S", _WORKER],
        input=json.dumps(job).encode(),
        capture_output=True,
        cwd=folder,
        env=environment,
    )
    if process.returncode == 0 and (folder / "result.json").exists():
        return json.loads((folder / "result.json").read_text())
    last_words = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return {
        "error": f"stopped Gmsh ({last_words or f'exit status {process.returncode}'}). The file "
        "is damaged, its mesh is too large for the memory, or Gmsh's installation is incomplete."
    }
