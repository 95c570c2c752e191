"""What the estimate of the mesh's error starts from."""

import functools
from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.load_cases import LoadCase


@dataclass(frozen=True, eq=False)
class Solved:
    """The exact discrete solutions of all load cases on one shape.

    Attributes:
        point: The shape.
        cases: The load cases.
        solutions: (cases, size).
        forms: The form of each case on each flow, (cases, flows).
        sizes: What the errors of each wanted solution are relative to, (solutions, fields).
        applied: The operator times each of the `solutions`.
    """

    point: Array
    cases: list[LoadCase[Array]]
    solutions: Array
    forms: Array
    sizes: Array
    applied: Array

    @functools.cached_property
    def loads(self) -> Array:
        """The load of each case, (cases, size)."""
        return np.array([each.load for each in self.cases])

    @functools.cached_property
    def liftings(self) -> Array:
        """The lifting of each case, (cases, size)."""
        return np.array([each.lifting for each in self.cases])
