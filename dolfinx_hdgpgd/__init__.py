"""Stokes flow for every shape in a range, by high-order HDG and the PGD.

The names below are the whole public interface. Each is imported on first use, so that a saved
model can be queried where FEniCSx is not installed.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dolfinx_hdgpgd.version import __version__ as __version__

if TYPE_CHECKING:
    from dolfinx_hdgpgd.checking import Check
    from dolfinx_hdgpgd.errors import ConvergenceWarning, HDGPGDError
    from dolfinx_hdgpgd.flow import Flow
    from dolfinx_hdgpgd.geometry import motions
    from dolfinx_hdgpgd.geometry.mapping import Mapping
    from dolfinx_hdgpgd.hdg.data import Physical
    from dolfinx_hdgpgd.mesh.domain import Domain
    from dolfinx_hdgpgd.mesh.reading import read_mesh
    from dolfinx_hdgpgd.model.report import Report
    from dolfinx_hdgpgd.online import Model, load
    from dolfinx_hdgpgd.pgd.progressive import Greedy
    from dolfinx_hdgpgd.physics.bodies import FreeBody
    from dolfinx_hdgpgd.physics.body_outputs import BodySpin, BodyVelocity, Dissipation
    from dolfinx_hdgpgd.physics.conditions import Axis, NoSlip, Pressure, Slip, Traction, Velocity
    from dolfinx_hdgpgd.physics.outputs import (
        FlowRate,
        Force,
        MeanPressure,
        PressureDrop,
        Torque,
        WallShear,
    )
    from dolfinx_hdgpgd.physics.periodic import Periodic
    from dolfinx_hdgpgd.problem import StokesProblem
    from dolfinx_hdgpgd.separated.parameters import Parameter
    from dolfinx_hdgpgd.solve import solve_pgd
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

_MODULES = {"motions": "geometry.motions", "plot": "view.plot"}
_NAMES_BY_MODULE = {
    "checking": ("Check",),
    "errors": ("ConvergenceWarning", "HDGPGDError"),
    "flow": ("Flow",),
    "mesh.domain": ("Domain",),
    "geometry.mapping": ("Mapping",),
    "mesh.reading": ("read_mesh",),
    "physics.conditions": ("Axis", "NoSlip", "Pressure", "Slip", "Traction", "Velocity"),
    "hdg.data": ("Physical",),
    "physics.outputs": ("FlowRate", "Force", "MeanPressure", "PressureDrop", "Torque", "WallShear"),
    "physics.bodies": ("FreeBody",),
    "physics.body_outputs": ("BodySpin", "BodyVelocity", "Dissipation"),
    "physics.periodic": ("Periodic",),
    "model.report": ("Report",),
    "online": ("Model", "load"),
    "pgd.progressive": ("Greedy",),
    "problem": ("StokesProblem",),
    "separated.parameters": ("Parameter",),
    "solve": ("solve_pgd",),
}


if not TYPE_CHECKING:  # or a type checker would accept every misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{_MODULES[name]}")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                # The rooms do this for themselves.
                if "." not in module and module not in ("errors", "online"):
                    importlib.import_module(f"{__name__}.installation").require_fenicsx()
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
