"""Data that move with the mesh, and so depend on the mapping and not only on the shape."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_hdgpgd.hdg.data import Physical
from dolfinx_hdgpgd.mapping.fields import separated_pairs
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.conditions.standard import Condition


def is_material(data: Any, box: Box) -> bool:
    """Whether `data`, which may be None, have a field of the reference position X."""
    if data is None:
        return False
    return not all(
        isinstance(field, Physical) or _is_uniform(field)
        for field, _ in separated_pairs(data, box, "The data")
    )


def material_tags(domain: Domain, boundaries: Mapping[Any, Condition], box: Box) -> list[int]:
    """The tags of the boundaries that have such data, or that take their velocity from the mesh."""
    return [
        tag
        for key, condition in boundaries.items()
        if getattr(condition, "deforming", False)
        or any(is_material(getattr(condition, name, None), box) for name in ("data", "surface"))
        for tag in tags_of(domain, key)
    ]


def _is_uniform(field: Any) -> bool:
    parts = field if isinstance(field, tuple | list | np.ndarray) else [field]
    return all(isinstance(each, numbers.Real) for each in parts)
