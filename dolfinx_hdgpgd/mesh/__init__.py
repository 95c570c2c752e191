"""Files and scripts in, a checked `Domain` out."""

from dolfinx_hdgpgd.installation import require_fenicsx

require_fenicsx()
