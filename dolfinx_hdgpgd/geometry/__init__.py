"""The mappings that deform a mesh, and their Jacobians."""

from dolfinx_hdgpgd.installation import require_fenicsx

require_fenicsx()
