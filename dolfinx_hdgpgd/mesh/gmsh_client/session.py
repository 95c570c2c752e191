"""A Gmsh in a process of its own, which holds one script, function or file.

Gmsh has one global session, which may be the user's, and it can crash on a damaged file. A file
gets a new interpreter. A function gets a fork of this one, since a closure or a notebook's cell
exists nowhere else.
"""

import contextlib
import importlib.util
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, Self

from dolfinx_hdgpgd.core.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.gmsh_process import UnknownConstant, server
from dolfinx_hdgpgd.gmsh_process.function import GmshFunction
from dolfinx_hdgpgd.gmsh_process.geo_script import GeoScript
from dolfinx_hdgpgd.gmsh_process.program import GmshProgram
from dolfinx_hdgpgd.mesh.scripts.copies import GmshInput
from dolfinx_hdgpgd.mesh.source import Record, Source

# A Gmsh built with MPI would take these as an invitation to join the ranks.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")


class GmshCrash(HDGPGDError):
    """Gmsh's process has died."""


class GmshSession:
    """A context in which `run` calls the methods of one object in Gmsh's process, for one rank.

    Every session of a source opens the geometry that its first one read, or refuses to open it.

    Args:
        source: What to open, which is kept as an attribute.
        *task: The object's class, as "module:Class" within `gmsh_process`, and its arguments after
            the first. That one is the source's `ParametricGeometry`.
    """

    def __init__(self, source: Source, *task: Any) -> None:
        self.source, self._task = source, task
        self._resources = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if importlib.util.find_spec("gmsh") is None:
            raise HDGPGDError(f"{self.source} needs Gmsh. Install it with `pip install gmsh`.")
        with self._resources as resources:
            folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="hdgpgd-"))
            # A saved mesh is never opened again, so its file need not be kept.
            self._record = self.source.record if self.source.has_geometry else Record()
            unstructured = self.source.sizes is not None
            self._files = GmshInput(Path(folder).absolute(), self._record.read, unstructured)
            self._log = Path(folder) / "log"
            job = self._job()
            requests, replies = os.pipe(), os.pipe()
            self._requests = resources.enter_context(open(requests[1], "wb"))
            self._replies = resources.enter_context(open(replies[0], "rb"))
            try:
                start = self._fork if callable(self.source.origin) else self._spawn
                start(job, requests[0], replies[1])
            finally:
                os.close(requests[0])
                os.close(replies[1])
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(BrokenPipeError):  # a request to a Gmsh that had died
            self._resources.close()

    def run(self, method: str, *arguments: Any) -> Any:
        """The result of a method of the object. It and the arguments are pickled.

        Raises:
            HDGPGDError: If the method raises anything, or Gmsh dies.
        """
        try:
            pickle.dump((method, arguments), self._requests)
            self._requests.flush()
            failure, result, first, files = pickle.load(self._replies)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            log = self._log.read_text(errors="replace") if self._log.exists() else ""
            last_words = log.strip().rpartition("\n")[2] or "no message"
            raise GmshCrash(
                f"{self.source} stopped Gmsh ({last_words}). The input is damaged, its mesh is "
                "too large for the memory, or Gmsh's installation is incomplete."
            ) from None
        self._record.first = self._record.first or first
        self._record.files |= files
        if failure is None:
            return result
        if isinstance(failure, UnknownConstant):
            raise unknown_name("constant", *failure.args)
        for copy, original in self._files.originals.items():
            failure = failure.replace(str(copy), str(original))
        raise HDGPGDError(f"{self.source} {failure}")

    def _job(self) -> dict[str, Any]:
        """The task, and the arguments of its `ParametricGeometry`."""
        source, record = self.source, self._record
        origin: GeoScript | GmshProgram | GmshFunction
        if not isinstance(source.origin, Path):
            origin = record.function = record.function or GmshFunction(source.origin)
        elif source.origin.suffix.lower() == ".py":
            record.read(source.origin)
            origin = GmshProgram(source.origin, record.files)
        else:
            origin = self._files.prepare(source.origin)
        return {
            "task": self._task,
            "origin": origin,
            "first": record.first,
            "overrides": dict(source.overrides),
            "size_factor": source.size_factor,
            "unstructured": source.sizes is not None,
            "group_names": self._files.group_names,
        }

    def _spawn(self, job: dict, requests: int, replies: int) -> None:
        """Start an interpreter that finds the modules which this one finds."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        paths = [*filter(None, sys.path), str(Path(__file__).parents[3])]
        environment |= {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths)),
            "GMSH_HOME": str(self._log.parent),
            "OMP_NUM_THREADS": "1",
            "MPLBACKEND": "Agg",  # so that a program's pictures do not wait to be closed
        }
        (self._log.parent / "job").write_bytes(pickle.dumps(job))
        # With these paths a script's server can skip `site`, which is slower than a small mesh.
        flags = ["-P"] if isinstance(job["origin"], GmshProgram) else ["-P", "-S"]
        process = subprocess.Popen(
            [sys.executable, *flags, "-m", server.__name__, str(requests), str(replies)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self._resources.enter_context(self._log.open("wb")),
            pass_fds=(requests, replies),
            cwd=self._log.parent,
            env=environment,
        )
        self._resources.callback(process.wait)
        self._resources.callback(process.kill)

    def _fork(self, job: dict, requests: int, replies: int) -> None:
        sys.stdout.flush()
        with warnings.catch_warnings():
            # The warning is of other threads' locks. Those are MPI's, which the child never calls.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
        if child == 0:
            try:
                # PETSc's handlers would answer a crash of Gmsh by aborting all the ranks.
                for name in ("SEGV", "BUS", "FPE", "ILL", "ABRT", "PIPE", "TERM", "HUP", "QUIT"):
                    signal.signal(signal.Signals[f"SIG{name}"], signal.SIG_DFL)
                self._requests.close()
                server.serve_in_fork(job, requests, replies)
            finally:
                os._exit(1)
        self._resources.callback(os.waitpid, child, 0)
        self._resources.callback(os.kill, child, signal.SIGKILL)
