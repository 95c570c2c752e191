"""A Gmsh in a process of its own, which holds one script, function or file.

Gmsh has one global session, which may be the user's, and it can crash on a damaged file. A file
gets a new interpreter. A function gets a fork of this one, since a closure or a notebook's cell
exists nowhere else.
"""

import contextlib
import importlib.util
import inspect
import numbers
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

from dolfinx_hdgpgd.errors import HDGPGDError, unknown_name
from dolfinx_hdgpgd.mesh import gmsh_server
from dolfinx_hdgpgd.mesh.gmsh_input import GmshInput
from dolfinx_hdgpgd.mesh.source import Source

# A Gmsh built with MPI would take these as an invitation to join the ranks.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")


class GmshCrash(HDGPGDError):
    """Gmsh's process has died."""


class GmshSession:
    """A context in which `run` calls functions in Gmsh's process. It is for one rank alone.

    The process lives until the context ends, so the functions may keep state between calls.

    Attributes:
        declared: The names of the constants that the source declares.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._resources = contextlib.ExitStack()

    def __enter__(self) -> Self:
        module = importlib.util.find_spec("gmsh")
        if module is None or module.origin is None:
            raise HDGPGDError(f"{self._source} needs Gmsh. Install it with `pip install gmsh`.")
        with contextlib.ExitStack() as resources:
            folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="hdgpgd-"))
            self._files = GmshInput(Path(folder).absolute(), self._source.sizes is not None)
            self._log = Path(folder) / "log"
            job = self._job()
            self.check_constants(self._source.overrides)
            requests, replies = os.pipe(), os.pipe()
            self._requests = resources.enter_context(open(requests[1], "wb"))
            self._replies = resources.enter_context(open(replies[0], "rb"))
            try:
                if callable(job["origin"]):
                    self._fork(job, requests[0], replies[1], resources)
                else:
                    home = os.path.dirname(module.origin)
                    self._spawn(job, requests[0], replies[1], home, resources)
            finally:
                os.close(requests[0])
                os.close(replies[1])
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(BrokenPipeError):  # a request to a Gmsh that had died
            self._resources.close()

    def check_constants(self, names: Iterable[str]) -> None:
        """Refuse a name that the source does not know."""
        for name in names:
            if self._words is not None and name not in self._words:
                raise unknown_name("constant", name, self.declared)

    def run(self, module: str, function: str, *arguments: Any) -> Any:
        """The result of `function(geometry, *arguments)` in Gmsh's process.

        Args:
            module: The name of a module of this folder, which must import neither MPI nor DOLFINx.
            function: The name of a function in it. Its first argument is a
                `gmsh_opening.Geometry`, whose `open(constants)` builds the geometry.
            *arguments: Its other arguments. They and the result are pickled.

        Raises:
            HDGPGDError: If the function raises anything, or Gmsh dies.
        """
        try:
            pickle.dump((module, function, arguments), self._requests)
            self._requests.flush()
            failure, result = pickle.load(self._replies)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            log = self._log.read_text(errors="replace") if self._log.exists() else ""
            last_words = log.strip().rpartition("\n")[2] or "no message"
            raise GmshCrash(
                f"{self._source} stopped Gmsh ({last_words}). The input is damaged, its mesh is "
                "too large for the memory, or Gmsh's installation is incomplete."
            ) from None
        if failure is None:
            return result
        for copy, original in self._files.originals.items():
            failure = failure.replace(str(copy), str(original))
        raise HDGPGDError(f"{self._source} {failure}")

    def _job(self) -> dict[str, Any]:
        """The arguments of `Geometry`."""
        source = self._source
        origin: str | Callable[..., Any]
        self._words: set[str] | None
        if isinstance(source.origin, Path):
            origin = str(self._files.copy(source.origin))
            self.declared, self._words = sorted(self._files.constants), self._files.words
            defaults: dict[str, Any] = dict.fromkeys(self.declared)
        else:
            origin = source.origin
            defaults, self._words = _keywords(origin)
            self.declared = sorted(defaults)
        return {
            "origin": origin,
            "defaults": defaults,
            "overrides": dict(source.overrides),
            "size_factor": source.size_factor,
            "unstructured": source.sizes is not None,
            "group_names": self._files.group_names,
        }

    def _spawn(
        self, job: dict, requests: int, replies: int, home: str, resources: contextlib.ExitStack
    ) -> None:
        """Start an interpreter that uses the Gmsh module in `home`."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
        # With these paths the server can skip `site`, whose hooks take longer than a small mesh.
        paths = [*filter(None, sys.path), home]
        environment |= {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, paths)),
            "GMSH_HOME": str(self._log.parent),
            "OMP_NUM_THREADS": "1",
        }
        (self._log.parent / "job").write_bytes(pickle.dumps(job))
        process = subprocess.Popen(
            [sys.executable, "-P", "-S", gmsh_server.__file__, str(requests), str(replies)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=resources.enter_context(self._log.open("wb")),
            pass_fds=(requests, replies),
            cwd=self._log.parent,
            env=environment,
        )
        resources.callback(process.wait)
        resources.callback(process.kill)

    def _fork(
        self, job: dict, requests: int, replies: int, resources: contextlib.ExitStack
    ) -> None:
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
                gmsh_server.serve(job, requests, replies)
            finally:
                os._exit(1)
        resources.callback(os.waitpid, child, 0)
        resources.callback(os.kill, child, signal.SIGKILL)


def _keywords(function: Callable[..., Any]) -> tuple[dict[str, Any], set[str] | None]:
    """A function's numerical defaults, and the keywords that it takes, or None if it takes any."""
    arguments = inspect.signature(function).parameters.values()
    defaults = {
        each.name: each.default for each in arguments if isinstance(each.default, numbers.Real)
    }
    takes_any = any(each.kind == each.VAR_KEYWORD for each in arguments)
    return defaults, None if takes_any else {each.name for each in arguments}
