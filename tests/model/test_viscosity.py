"""A viscosity that depends on the parameters scales the stresses, and nothing else."""

import pickle

import numpy as np
import pytest
from model import synthetic

import dolfinx_hdgpgd as hp

AT = {"a": 0.3, "b": 0.6}


@pytest.fixture(params=["built", "loaded", "pickled", "truncated"])
def model(request, tmp_path):
    model = synthetic.with_varying_viscosity(synthetic.build())
    model.save(tmp_path / "model.h5")
    loaded = hp.load(tmp_path / "model.h5")
    if request.param == "truncated":  # of a last mode that is zero
        modes = model.data.modes
        variables = {name: np.vstack([x, 0 * x[:1]]) for name, x in modes.variables.items()}
        weights = np.pad(modes.coefficients.weights, ((0, 0), (0, 1)))
        model.data.modes = type(modes)(4, variables, modes.coefficients.with_weights(weights))
        return model.truncate(modes.count)
    return {"built": model, "loaded": loaded}.get(request.param) or pickle.loads(
        pickle.dumps(loaded)
    )


def test_probes_and_stresses_follow_the_viscosity(model):
    points, ratio = synthetic.interior_points(2, **AT), synthetic.viscosity_ratio(**AT)
    velocity, pressure = model.probe(points, **AT)
    assert velocity == pytest.approx(synthetic.velocity(points, **AT), abs=1e-9)
    assert pressure == pytest.approx(ratio * synthetic.pressure(points, **AT), abs=1e-9)
    viscosity = model.viscosity(**AT)
    assert viscosity == pytest.approx(ratio * synthetic.VISCOSITY)
    gradient = synthetic.velocity_gradient(points, **AT)
    stress = -pressure[:, None, None] * np.eye(2) + viscosity * (gradient + gradient.mT)
    assert model.stress(points, **AT) == pytest.approx(stress, abs=1e-8)


@pytest.mark.parametrize("moving", [False, True])
def test_sensitivities_obey_the_product_rule(model, moving):
    points = synthetic.interior_points(2, **AT)
    rates = (model.material_sensitivity if moving else model.sensitivity)(points, **AT)
    for name in AT:
        sides = []
        for step in (-1e-5, 1e-5):
            at = AT | {name: AT[name] + step}
            x = synthetic.interior_points(2, **at) if moving else points
            sides.append(synthetic.viscosity_ratio(**at) * synthetic.pressure(x, **at))
        assert rates[name][1] == pytest.approx((sides[1] - sides[0]) / 2e-5, abs=1e-6)
