"""What `StokesProblem` and `solve_pgd` are made of."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
