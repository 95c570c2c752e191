"""A model of deforming bodies, at given rates of change of its parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.model.bodies import (
    Bodies,
    combined,
    component_weights,
    solution_weights,
    with_rates_built_in,
)
from dolfinx_hdgpgd.model.data import ModelData


def bodies_of(data: ModelData) -> Bodies:
    """The model's bodies, which a query needs."""
    if data.bodies is None:
        raise HDGPGDError("This model has no free body. Give a boundary the condition FreeBody().")
    return data.bodies


def range_rates(data: ModelData) -> dict[str, float]:
    """For each rate that is still free, the value at which it crosses its range in unit time."""
    rates = data.bodies.rates if data.bodies else []
    return {each.name: each.upper - each.lower for each in data.box if each.name in rates}


def shown_rates(data: ModelData) -> dict[str, float]:
    """The rates at which the model's own fields and outputs hold. Empty if no body deforms."""
    if data.bodies is None:
        return {}
    return data.bodies.given_rates or dict.fromkeys(data.bodies.rates, 0.0)


def at_rates(data: ModelData, rates: Mapping[str, Any]) -> ModelData:
    """The model whose fields and outputs are those at these constant `rates`."""
    bodies = bodies_of(data)
    weights = solution_weights(data.box, bodies.rates, bodies.fixed_parameters, rates)
    assert bodies.rate_coefficients is not None
    outputs = {}
    for name in data.outputs:
        components = bodies.functions[name]
        outputs[name] = combined(components, component_weights(len(components), weights))
    base = data.modes.coefficients
    by_rate = bodies.rate_coefficients.weights.reshape(len(base.weights), len(bodies.rates), -1)
    coefficients = base.with_weights(base.weights + np.einsum("trm,r->tm", by_rate, weights[1:]))
    return replace(
        data,
        modes=data.modes.with_coefficients(coefficients),
        outputs=outputs,
        bodies=with_rates_built_in(bodies, weights),
        units=dict(data.units),
        provenance=dict(data.provenance),
    )
