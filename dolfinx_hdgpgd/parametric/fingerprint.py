"""Signed checksums, by which a model or a checkpoint knows the problem that made it.

A fingerprint has an entry for each part of a problem: a list of sums with pseudo-random signs,
followed by their scale. Unlike a hash it survives round-off, and so another number of ranks.
"""

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box

type Fingerprint = dict[str, list[float]]

# The names of the parts are stored in files, and so must not change.
MESH, SHAPES = "mesh", "mesh or mapping"

_SAME = 1e-7  # of the scale: far above round-off, and below any tolerance that a model is held to


def split_mix(keys: Array) -> Array:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), which scrambles 64-bit keys."""
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> 31)


def signed_weights(ids: Array, width: int) -> Array:
    """Pseudo-random numbers from -1 to 1, (ids, width), that depend on the ids alone."""
    keys = (ids[:, None] * width + np.arange(1, width + 1)).astype(np.uint64)
    return split_mix(keys).view(np.int64) / 2.0**63


def fingerprint_points(box: Box) -> Array:
    """Where the parts are compared. Stored files hold sums made there, so this must not change."""
    primes = np.array([n for n in range(2, 400) if all(n % d for d in range(2, n))][: len(box)])
    fractions = np.outer(np.arange(1, 15), np.sqrt(primes)) % 1
    return np.vstack([box.lower, box.upper, box.lower + fractions * (box.upper - box.lower)])


def first_difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """The name of the first part that both have, and in which they differ."""
    for name, sums in ours.items():
        other = theirs.get(name, sums)
        if len(other) != len(sums) or np.abs(np.subtract(sums, other)).max() > _SAME * sums[-1]:
            return name
    return None


def is_other_mesh(ours: Fingerprint, theirs: Fingerprint) -> bool:
    """Whether the reference meshes differ, as far as both fingerprints tell."""
    if MESH in ours and MESH in theirs:
        return first_difference({MESH: ours[MESH]}, theirs) is not None
    # Older files have no such part. But the scale of their shapes is that of the mesh alone.
    scales = [each[SHAPES][-1] for each in (ours, theirs) if SHAPES in each]
    return len(scales) == 2 and abs(scales[0] - scales[1]) > _SAME * scales[0]
