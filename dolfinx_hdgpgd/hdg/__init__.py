"""The HDG discretisation of Stokes flow, separated by mapping mode."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
