"""What users write: conditions, data and outputs."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
