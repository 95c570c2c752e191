"""Matplotlib pictures of a model.

Each helper returns its axes, so that the figure can be changed, shown or saved. Parameters that
`at` leaves out take the middle of their range. On a model that is spread over several ranks the
helpers are collective: rank 0 draws, and the others get None.
"""

from dolfinx_hdgpgd.view.plot.curves import amplitudes, convergence, parametric_modes
from dolfinx_hdgpgd.view.plot.fields import field, mesh, modes
from dolfinx_hdgpgd.view.plot.mesh_errors import mesh_errors
from dolfinx_hdgpgd.view.plot.responses import response
from dolfinx_hdgpgd.view.plot.shear import wall_shear
from dolfinx_hdgpgd.view.plot.standard import summary
from dolfinx_hdgpgd.view.plot.strokes import stroke_map

__all__ = [
    "amplitudes",
    "convergence",
    "field",
    "mesh",
    "mesh_errors",
    "modes",
    "parametric_modes",
    "response",
    "stroke_map",
    "summary",
    "wall_shear",
]
