"""The loop of Gmsh's process, which answers the calls of a `GmshSession`."""

import ctypes
import importlib
import os
import pickle
import resource
import signal
import sys
import types

_SET_PARENT_DEATH_SIGNAL = 1
_ROOM = "dolfinx_hdgpgd.mesh"


def serve(job: dict, requests: int, replies: int) -> None:
    """Answer the calls on one pipe through the other, and only while the caller lives."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    geometry = None
    with open(requests, "rb") as calls, open(replies, "wb") as answers:
        while calls.peek(1):
            module, function, arguments = pickle.load(calls)
            task = getattr(importlib.import_module(f"{_ROOM}.{module}"), function)
            # Only now, because the task's module decides whether Gmsh is to use NumPy.
            opening = importlib.import_module(f"{_ROOM}.gmsh_opening")
            geometry = geometry or opening.Geometry(**job)
            answer: tuple[str | None, object]
            try:
                answer = None, task(geometry, *arguments)
            except opening.Refusal as refusal:
                answer = str(refusal), None
            except Exception as error:
                reason = str(error) or "out of memory"
                if reason.startswith("Physical") and reason.endswith("already exists"):
                    reason += ". To add to a group, write += in place of =."
                answer = f"cannot be read or meshed. Gmsh says: {reason}", None
            pickle.dump(answer, answers)
            answers.flush()


def _main() -> None:
    """Serve with half of the machine's memory at most."""
    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    is_unlimited = resource.getrlimit(resource.RLIMIT_DATA)[0] == resource.RLIM_INFINITY
    if sys.platform == "linux" and is_unlimited:
        resource.setrlimit(resource.RLIMIT_DATA, (half, half))
    # Empty packages stand for the real ones, whose `__init__` would start MPI.
    folder = os.path.dirname(__file__)
    for name, path in [("dolfinx_hdgpgd", os.path.dirname(folder)), (_ROOM, folder)]:
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [path]
    with open("job", "rb") as file:
        job = pickle.load(file)
    serve(job, *map(int, sys.argv[1:]))


if __name__ == "__main__":
    _main()
