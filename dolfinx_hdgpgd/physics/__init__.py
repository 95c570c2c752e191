"""What users write: conditions, data and outputs."""

from dolfinx_hdgpgd.installation import require_fenicsx

require_fenicsx()
