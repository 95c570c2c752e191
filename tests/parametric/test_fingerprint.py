"""Which parts of a fingerprint may be missing from a file, or from a problem."""

import pytest

from dolfinx_hdgpgd.parametric.fingerprint import Generation, ProblemPart, first_difference

SUMS = [0.3, 1.0]
FORMAT_1 = dict.fromkeys(["boundary conditions", "boundary data or source"], SUMS)
FORMAT_2 = FORMAT_1 | dict.fromkeys(["mesh or mapping", "coefficients"], SUMS)
LATEST = FORMAT_2 | dict.fromkeys(["mesh", "resistances"], SUMS)


def test_a_file_is_as_old_as_its_newest_part():
    assert [*map(Generation.of, (FORMAT_1, FORMAT_2, LATEST))] == [1, 2, max(Generation)]


@pytest.mark.parametrize(
    ("key", "stored", "may_lack"),
    [
        ("slip lengths", FORMAT_2, True),
        ("slip lengths", LATEST, False),
        ("periodic sides", FORMAT_1, True),
        ("periodic sides", FORMAT_2, False),
        ("motion 0 of the body 'bead'", FORMAT_1, False),
        ("deformation with 'bend'", FORMAT_2, False),
        ("a part that was reworded", FORMAT_2, False),
        ("output 'drag'", LATEST, True),
        ("power of the motion 0 of the body 'bead'", LATEST, True),
    ],
)
def test_a_file_may_lack_only_newer_parts_and_outputs(key, stored, may_lack):
    assert first_difference(stored | {key: SUMS}, stored) == (None if may_lack else key)


def test_a_problem_may_lack_only_outputs():
    assert first_difference(LATEST, LATEST | {"output 'drag'": SUMS}) is None
    assert first_difference(FORMAT_2, LATEST) == ProblemPart.MESH


def test_a_body_is_compared_however_it_is_named():
    by_name, by_tag = (ProblemPart.MOTION.key(0, name) for name in ("bead", 3))
    assert first_difference({by_name: SUMS}, {by_tag: SUMS}) is None
    assert first_difference({by_name: SUMS}, {by_tag: [0.4, 1.0]}) == "motion 0 of the body 'bead'"
