"""What a reader says of the parts of a file that it cannot use."""

from pathlib import Path

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array

SAVE_AS_MSH = "Save the mesh as .msh, which takes every kind of cell, or at order 1."


def unsupported(place: object, what: str, cure: str) -> HDGPGDError:
    """The error for a part of a valid file without which the mesh might be another one."""
    return HDGPGDError(f"{place} has {what}, which is not supported. {cure}")


def warn_of_unused_tags(path: Path, names: list[str], cure: str) -> None:
    """Name the arrays that may tell a solid from the fluid, and are left out.

    `read_mesh` repeats the warning on every rank.
    """
    warn(
        f"{path} has arrays that look like tags, and are not used: "
        f"{', '.join(map(repr, dict.fromkeys(names)))}. If they mark regions or boundaries, {cure}"
    )


def indices(values: Array, what: str) -> Array:
    """Numbers that count from 0, as integers. NumPy would round others, or count from the end."""
    is_index = (values >= 0) & (values < 2**53) & (values == np.rint(values))
    if not is_index.all():
        raise ValueError(f"{values[~is_index][0]:g} is not a valid number of {what}")
    return values.astype(np.int64)
