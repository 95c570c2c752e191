"""The loop of Gmsh's process, which answers the calls of a `GmshSession`."""

import ctypes
import functools
import importlib
import os
import pickle
import pkgutil
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from dolfinx_hdgpgd.gmsh_process import Refusal, UnknownConstant

_SET_PARENT_DEATH_SIGNAL = 1
_TASKS = "dolfinx_hdgpgd.gmsh_process"
_STACK_BYTES = 64 * 2**20  # Gmsh recurses deeply
_GLANCE, _PATIENCE = 1.0, 5  # seconds, and how many of them in a row may be idle
_DEADLOCK = (
    "makes Gmsh wait for threads that your own Gmsh session has started, and that a fork lacks. "
    "Geometry.OCCBoundsUseStl and a merged script's Geometry.OCCParallel do so. Put the code in a "
    ".py file and give read_mesh its path, or call read_mesh before you use Gmsh yourself."
)


def serve(job: dict, requests: int, replies: int) -> None:
    """Answer the calls on one pipe through the other, and only while the caller lives."""
    from dolfinx_hdgpgd.gmsh_process.geometry import ParametricGeometry  # and with it Gmsh

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    name, *settings = job.pop("task")
    geometry = ParametricGeometry(**job)
    task = functools.cache(lambda: pkgutil.resolve_name(f"{_TASKS}.{name}")(geometry, *settings))
    with open(requests, "rb") as calls, open(replies, "wb") as answers:
        while calls.peek(1):
            was_read = geometry.first is not None
            answer = _answer(task, *pickle.load(calls))
            first = None if was_read else geometry.first
            files = getattr(geometry.origin, "files", {}) if first else {}
            pickle.dump((*answer, first, files), answers)
            answers.flush()


def serve_in_fork(job: dict, requests: int, replies: int) -> None:
    """Serve in a fork, which believes that it has the pools of threads that its parent started.

    OpenMP gives a new thread a new pool. Nothing resets that of OpenCASCADE, so this thread watches
    for a call of Gmsh that waits without working, and answers with the cause.
    """
    threading.stack_size(_STACK_BYTES)
    worker = threading.Thread(target=serve, args=(job, requests, replies))
    worker.start()
    idle = 0
    while worker.is_alive() and idle < _PATIENCE:
        start = time.process_time()
        worker.join(_GLANCE)
        frame = sys._current_frames().get(worker.ident or 0)  # noqa: SLF001
        is_in_gmsh = frame is not None and frame.f_globals.get("__name__") == "gmsh"
        idle = idle + 1 if is_in_gmsh and time.process_time() - start < _GLANCE / 200 else 0
    if worker.is_alive():
        os.write(replies, pickle.dumps((_DEADLOCK, None, None, {})))


def _answer(task: Callable[[], object], method: str, arguments: tuple) -> tuple[Any, Any]:
    """The failure, which is an unknown name, the rest of a sentence or None, and the result."""
    try:
        return None, getattr(task(), method)(*arguments)
    except UnknownConstant as error:
        return error, None
    except Refusal as refusal:
        return str(refusal), None
    except Exception as error:
        reason = str(error) or "out of memory"
        if reason.startswith("Physical") and reason.endswith("already exists"):
            reason += ". To add to a group, write += in place of =."
        return f"cannot be read or meshed. Gmsh says: {reason}", None


def _main() -> None:
    """Serve with half of the machine's memory at most."""
    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    is_unlimited = resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY
    if sys.platform == "linux" and is_unlimited:
        resource.setrlimit(resource.RLIMIT_DATA, (half, half))
    with open("job", "rb") as file:
        job = pickle.load(file)
    # NumPy takes longer to import than a small mesh to make. A program or an array in the job has
    # brought it in by now. Otherwise it is hidden from Gmsh, which then returns lists.
    if "numpy" not in sys.modules:
        sys.modules["numpy"] = None  # type: ignore[assignment]
        importlib.import_module("gmsh")
        del sys.modules["numpy"]
    serve(job, *map(int, sys.argv[1:]))


if __name__ == "__main__":
    _main()
