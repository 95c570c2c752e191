"""Symmetric systems that are sums of cell matrices, and their solution by PETSc."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
