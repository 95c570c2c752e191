"""Stokes flow for every shape in a range, by high-order HDG and the PGD.

The names below are the whole public interface. Each is imported on first use, so that a saved
model can be queried where FEniCSx is not installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinx_hdgpgd.core.version import __version__ as __version__

if TYPE_CHECKING:
    from dolfinx_hdgpgd.core.errors import ConvergenceWarning, HDGPGDError
    from dolfinx_hdgpgd.hdg.data import Physical
    from dolfinx_hdgpgd.mapping import motions
    from dolfinx_hdgpgd.mapping.mapping import Mapping
    from dolfinx_hdgpgd.mesh.domain import Domain
    from dolfinx_hdgpgd.mesh.reading import read_mesh
    from dolfinx_hdgpgd.model.report import Report
    from dolfinx_hdgpgd.offline.checking import Check
    from dolfinx_hdgpgd.offline.flow import Flow
    from dolfinx_hdgpgd.online import Model, load
    from dolfinx_hdgpgd.parametric.parameters import Parameter
    from dolfinx_hdgpgd.pgd.progressive.loop import Greedy
    from dolfinx_hdgpgd.problem import StokesProblem
    from dolfinx_hdgpgd.solve import solve_pgd
    from dolfinx_hdgpgd.stokes.bodies.body import FreeBody
    from dolfinx_hdgpgd.stokes.conditions.periodic import Periodic
    from dolfinx_hdgpgd.stokes.conditions.standard import (
        Axis,
        NoSlip,
        Pressure,
        Slip,
        Traction,
        Velocity,
    )
    from dolfinx_hdgpgd.stokes.outputs.bodies import BodySpin, BodyVelocity, Dissipation
    from dolfinx_hdgpgd.stokes.outputs.standard import (
        FlowRate,
        Force,
        MeanPressure,
        PressureDrop,
        Torque,
        WallShear,
    )
    from dolfinx_hdgpgd.view import plot

__all__ = [
    "Axis",
    "BodySpin",
    "BodyVelocity",
    "Check",
    "ConvergenceWarning",
    "Dissipation",
    "Domain",
    "Flow",
    "FlowRate",
    "Force",
    "FreeBody",
    "Greedy",
    "HDGPGDError",
    "Mapping",
    "MeanPressure",
    "Model",
    "NoSlip",
    "Parameter",
    "Periodic",
    "Physical",
    "Pressure",
    "PressureDrop",
    "Report",
    "Slip",
    "StokesProblem",
    "Torque",
    "Traction",
    "Velocity",
    "WallShear",
    "load",
    "motions",
    "plot",
    "read_mesh",
    "solve_pgd",
]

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
