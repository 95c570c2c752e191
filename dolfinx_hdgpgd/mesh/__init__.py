"""Files and scripts in, a checked `Domain` out."""

from dolfinx_hdgpgd.core.installation import require_fenicsx

require_fenicsx()
