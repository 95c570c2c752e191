"""A model of deforming bodies, at given rates of change of its parameters."""

import copy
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
        provenance=copy.copy(data.provenance),
    )
