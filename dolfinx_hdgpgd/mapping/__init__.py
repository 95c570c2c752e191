"""The mappings that deform a mesh, and their Jacobians."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
