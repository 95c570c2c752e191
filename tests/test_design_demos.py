"""The best stroke and the best array of posts hold in solves of their own."""

import posts
import pytest
import stroke

import dolfinx_hdgpgd as hp

QUICK = {"mesh_errors": False, "progress": False}


@pytest.mark.nightly
def test_the_best_stroke():
    problem = stroke.build_problem(degree=2, size_factor=2, outer=30)
    model = hp.solve_pgd(problem, tol=None, output_tol=1e-4, **QUICK)
    path = stroke.loop(stroke.optimise(model, harmonics=2))
    best = model.stroke(path)
    confirmed = stroke.by_full_order(problem, path, steps=12)
    assert confirmed == pytest.approx((stroke.DISPLACEMENT, best.energy), rel=1e-3)
    # At an optimum the power is constant, which nothing has asked of it.
    assert best.least_energy == pytest.approx(best.energy, rel=2e-3)
    assert best.energy < model.stroke(stroke.loop(stroke.optimise(model, harmonics=1))).energy


@pytest.mark.nightly
def test_the_best_array_of_posts():
    model = hp.solve_pgd(posts.build_problem(size_factor=1.5), output_tol=1e-4, **QUICK)
    best = posts.design(model)
    fresh = posts.on_a_fresh_mesh(best, degree=3)
    assert posts.performance(model, best) == pytest.approx(fresh, rel=0.01)
    assert fresh["critical diameter"] == pytest.approx(posts.DIAMETER, rel=2e-3)
    assert fresh["peak shear"] < 1.01 * posts.MOST_SHEAR
    # The first lane is wider than in a plug flow, and narrower than in a parabolic one.
    lane, share = posts.DIAMETER / 2 / (1 - 2 * best["radius"]), best["shift"] - fresh["drift"]
    assert 3 * lane**2 - 2 * lane**3 < share < lane
