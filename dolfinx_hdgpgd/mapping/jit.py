"""Options for compiling UFL."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from dolfinx import jit


def compiler_options(given: dict[str, Any] | None = None) -> dict[str, Any]:
    """DOLFINx's `jit_options`, made to work where the home folder is read-only.

    The user's own options, `given`, win.
    """
    defaults = jit.get_options()
    options = {
        # Each is evaluated once, so compiling it is what takes the time.
        "cffi_extra_compile_args": [*defaults["cffi_extra_compile_args"], "-O1"],
        # Jobs that start together wait for each other's compilations.
        "timeout": max(defaults["timeout"], 120),
        "cache_dir": _writable(defaults["cache_dir"]),
    }
    return options | (given or {})


@functools.cache
def _writable(folder: Path) -> Path:
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError:
        scratch = tempfile.mkdtemp(prefix="hdgpgd-jit-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        return Path(scratch)
