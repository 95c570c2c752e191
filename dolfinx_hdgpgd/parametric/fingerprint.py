"""Signed checksums, by which a model or a checkpoint knows the problem that made it.

A fingerprint has an entry for each part of a problem: a list of sums with pseudo-random signs,
followed by their scale. Unlike a hash it survives round-off, and so another number of ranks.
"""

import re
from enum import IntEnum, StrEnum

import numpy as np

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.parametric.parameters import Box

type Fingerprint = dict[str, list[float]]

_SAME = 1e-7  # of the scale: far above round-off, and below any tolerance that a model is held to


class ProblemPart(StrEnum):
    """The key of each part. Files store these, so none may change. Braces stand for names."""

    MESH = "mesh"
    SHAPES = "mesh or mapping"
    CONDITIONS = "boundary conditions"
    PERIODIC_SIDES = "periodic sides"
    FREE_BODIES = "free bodies"
    DIAGONAL = "degree, tau, viscosity or resistance"
    DATA = "boundary data or source"
    MOTION = "motion {} of the body {}"
    RATE = "deformation with {}"
    POWER = "power of the {}"
    OUTPUT = "output {}"
    COEFFICIENTS = "coefficients"
    SLIP_LENGTHS = "slip lengths"
    BODY_LOADS = "free bodies or the loads on them"
    RESISTANCES = "resistances"
    PERIODIC_PAIRS = "periodic pairs"
    HYDROSTATICS = "boundary data or source (the ambient pressure or gravity)"

    def key(self, *names: object) -> str:
        """The key of the part of this kind that belongs to these `names`."""
        return self.format(*map(repr, names))

    @classmethod
    def of(cls, key: str) -> "ProblemPart | None":
        """The kind of the part with this key, unless it belongs to another equation."""
        patterns = ((each, re.escape(each).replace(r"\{\}", ".+")) for each in cls)
        return next((each for each, pattern in patterns if re.fullmatch(pattern, key)), None)


class Generation(IntEnum):
    """The age of a fingerprint, which a file keeps even if it is saved again in a later format."""

    FORMAT_1 = 1
    FORMAT_2 = 2
    HYDROSTATICS = 3
    PLACES = 4

    @classmethod
    def of(cls, stored: Fingerprint) -> "Generation":
        """The generation of the newest part that `stored` has."""
        return max((_ADDED.get(key, cls.FORMAT_1) for key in stored), default=cls.FORMAT_1)


_ADDED: dict[str, Generation] = {
    ProblemPart.SHAPES: Generation.FORMAT_2,
    ProblemPart.PERIODIC_SIDES: Generation.FORMAT_2,
    ProblemPart.FREE_BODIES: Generation.FORMAT_2,
    ProblemPart.DIAGONAL: Generation.FORMAT_2,
    ProblemPart.COEFFICIENTS: Generation.FORMAT_2,
    ProblemPart.MESH: Generation.HYDROSTATICS,
    ProblemPart.SLIP_LENGTHS: Generation.HYDROSTATICS,
    ProblemPart.BODY_LOADS: Generation.HYDROSTATICS,
    ProblemPart.HYDROSTATICS: Generation.HYDROSTATICS,
    ProblemPart.RESISTANCES: Generation.PLACES,
    ProblemPart.PERIODIC_PAIRS: Generation.PLACES,
}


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


def first_difference(ours: Fingerprint, stored: Fingerprint, same: float = _SAME) -> str | None:
    """The key of the first part in which `stored` differs by more than `same` of the scale.

    A part that only one of the two has is a difference too, unless it is newer than `stored` or
    belongs to an output: a problem may measure more or less than its model does.
    """
    # A body may be named in several ways, so the motions are paired by their order.
    motions = (
        [key for key in each if ProblemPart.of(key) is ProblemPart.MOTION]
        for each in (ours, stored)
    )
    stored_keys, generation = dict(zip(*motions, strict=False)), Generation.of(stored)
    unpaired = dict(stored)
    for key, sums in ours.items():
        if (other := unpaired.pop(stored_keys.get(key, key), None)) is None:
            if not _is_optional(key) and _ADDED.get(key, generation) <= generation:
                return key
        elif len(other) != len(sums) or np.abs(np.subtract(sums, other)).max() > same * sums[-1]:
            return key
    return next((key for key in unpaired if not _is_optional(key)), None)


def _is_optional(key: str) -> bool:
    return ProblemPart.of(key) in (ProblemPart.OUTPUT, ProblemPart.POWER)


def is_other_mesh(ours: Fingerprint, stored: Fingerprint) -> bool:
    """Whether the reference meshes differ, as far as both fingerprints tell."""
    if (key := ProblemPart.MESH) in ours and key in stored:
        return bool(first_difference({key: ours[key]}, {key: stored[key]}))
    # Older files have no such part. But the scale of their shapes is that of the mesh alone.
    scales = [each[ProblemPart.SHAPES][-1] for each in (ours, stored) if ProblemPart.SHAPES in each]
    return len(scales) == 2 and abs(scales[0] - scales[1]) > _SAME * scales[0]
