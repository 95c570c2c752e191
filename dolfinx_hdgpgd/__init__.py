"""Stokes flow for every shape in a range, by high-order HDG and the PGD.

The names below are the whole public interface. Each is imported on first use, so that a saved
model can be queried where FEniCSx is not installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinx_hdgpgd.core.version import __version__ as __version__

if TYPE_CHECKING:
    from dolfinx_hdgpgd.core.errors import ConvergenceWarning as ConvergenceWarning
    from dolfinx_hdgpgd.core.errors import HDGPGDError as HDGPGDError
    from dolfinx_hdgpgd.hdg.data import Physical as Physical
    from dolfinx_hdgpgd.mapping import motions as motions
    from dolfinx_hdgpgd.mapping.mapping import Mapping as Mapping
    from dolfinx_hdgpgd.mesh.domain import Domain as Domain
    from dolfinx_hdgpgd.mesh.reading import read_mesh as read_mesh
    from dolfinx_hdgpgd.model.report import Report as Report
    from dolfinx_hdgpgd.offline.checking import Check as Check
    from dolfinx_hdgpgd.offline.flow import Flow as Flow
    from dolfinx_hdgpgd.online import Model as Model
    from dolfinx_hdgpgd.online import load as load
    from dolfinx_hdgpgd.parametric.parameters import Parameter as Parameter
    from dolfinx_hdgpgd.pgd.progressive.loop import Greedy as Greedy
    from dolfinx_hdgpgd.problem import StokesProblem as StokesProblem
    from dolfinx_hdgpgd.solve import solve_pgd as solve_pgd
    from dolfinx_hdgpgd.stokes.bodies.body import FreeBody as FreeBody
    from dolfinx_hdgpgd.stokes.conditions.periodic import Periodic as Periodic
    from dolfinx_hdgpgd.stokes.conditions.standard import Axis as Axis
    from dolfinx_hdgpgd.stokes.conditions.standard import NoSlip as NoSlip
    from dolfinx_hdgpgd.stokes.conditions.standard import Pressure as Pressure
    from dolfinx_hdgpgd.stokes.conditions.standard import Slip as Slip
    from dolfinx_hdgpgd.stokes.conditions.standard import Traction as Traction
    from dolfinx_hdgpgd.stokes.conditions.standard import Velocity as Velocity
    from dolfinx_hdgpgd.stokes.outputs.bodies import BodySpin as BodySpin
    from dolfinx_hdgpgd.stokes.outputs.bodies import BodyVelocity as BodyVelocity
    from dolfinx_hdgpgd.stokes.outputs.bodies import Dissipation as Dissipation
    from dolfinx_hdgpgd.stokes.outputs.standard import FlowRate as FlowRate
    from dolfinx_hdgpgd.stokes.outputs.standard import Force as Force
    from dolfinx_hdgpgd.stokes.outputs.standard import MeanPressure as MeanPressure
    from dolfinx_hdgpgd.stokes.outputs.standard import PressureDrop as PressureDrop
    from dolfinx_hdgpgd.stokes.outputs.standard import Torque as Torque
    from dolfinx_hdgpgd.stokes.outputs.standard import WallShear as WallShear
    from dolfinx_hdgpgd.view import plot as plot

_MODULES = {"motions": "mapping.motions", "plot": "view.plot"}
_NAMES_BY_MODULE = {
    "offline.checking": ("Check",),
    "core.errors": ("ConvergenceWarning", "HDGPGDError"),
    "offline.flow": ("Flow",),
    "mesh.domain": ("Domain",),
    "mapping.mapping": ("Mapping",),
    "mesh.reading": ("read_mesh",),
    "stokes.conditions.standard": ("Axis", "NoSlip", "Pressure", "Slip", "Traction", "Velocity"),
    "hdg.data": ("Physical",),
    "stokes.outputs.standard": (
        "FlowRate",
        "Force",
        "MeanPressure",
        "PressureDrop",
        "Torque",
        "WallShear",
    ),
    "stokes.bodies.body": ("FreeBody",),
    "stokes.outputs.bodies": ("BodySpin", "BodyVelocity", "Dissipation"),
    "stokes.conditions.periodic": ("Periodic",),
    "model.report": ("Report",),
    "online": ("Model", "load"),
    "pgd.progressive.loop": ("Greedy",),
    "problem": ("StokesProblem",),
    "parametric.parameters": ("Parameter",),
    "solve": ("solve_pgd",),
}
__all__ = sorted([*_MODULES, *(name for each in _NAMES_BY_MODULE.values() for name in each)])


if not TYPE_CHECKING:  # or a type checker would accept every misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{_MODULES[name]}")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                if module in ("problem", "solve"):  # the subpackages do this for themselves
                    importlib.import_module(f"{__name__}.core.installation").require_fenicsx()
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
