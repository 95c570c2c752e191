"""A Stokes problem as it is stated, before it meets a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dolfinx_hdgpgd.stokes.conditions.standard import Condition
from dolfinx_hdgpgd.stokes.outputs.standard import Output


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of a `StokesProblem` but for its mesh and mapping, and the method's choices.

    A user makes none of those choices. They are switched off for the paper's system, and for the
    files of earlier releases.

    Attributes:
        holds_interfaces: Whether porous regions and measured sections are kept from drifting.
        joins_periods: Whether cut bodies are joined across periodic sides, and drops completed.
        splits_pressure: Whether the hydrostatic pressure is taken out of the data.
        has_local_lengths: Whether the stabilisation's length shrinks in very small cells.
    """

    boundaries: Mapping[Any, Condition]
    outputs: Mapping[str, Output]
    degree: int
    viscosity: Any
    resistance: Any
    source: Any
    axisymmetric: bool
    tau: float
    petsc_options: Mapping[str, Any] | None
    jit_options: dict[str, Any] | None
    holds_interfaces: bool = True
    joins_periods: bool = True
    splits_pressure: bool = True
    has_local_lengths: bool = True
