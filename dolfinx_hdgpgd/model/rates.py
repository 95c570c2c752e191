"""A model of deforming bodies, at given rates of change of its parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.body_names import MOTION, RESISTANCE
from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.model.bodies import Bodies, combined, component_weights, solution_weights
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.enclosures import Enclosures

_SHAPES = 1000  # at which rates are tried on the volume of enclosed fluid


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


def swelling_rates(data: ModelData) -> list[str]:
    """The free rates that, each alone, change the volume of enclosed fluid on some shape."""
    if not data.bodies or not (enclosures := data.bodies.enclosures):
        return []
    names, points = data.bodies.rates, data.box.sample(_SHAPES)
    leaks = [np.abs(enclosures.leaks(points, each)).max() for each in np.eye(len(names))]
    return [name for name, leak in zip(names, leaks, strict=True) if leak > 1]


def refuse_partial_model(data: ModelData) -> None:
    """For a query of all shapes, refuse built-in rates that keep the volume on some only."""
    if data.bodies and data.bodies.given_rates and data.bodies.enclosures:
        data.bodies.enclosures.refuse_change(data.box, data.box.sample(_SHAPES), np.ones(1))


def checked_at_rates(data: ModelData, rates: Mapping[str, Any]) -> ModelData:
    """Like `at_rates`, but with no answer where the volume of enclosed fluid would change."""
    found, enclosures = at_rates(data, rates), bodies_of(data).enclosures
    if enclosures is None:
        return found
    points, values = data.box.sample(_SHAPES), np.array([*shown_rates(found).values()])
    leaks = enclosures.leaks(points, values)
    if np.abs(leaks).max() <= 1:
        return found
    if ((leaks > 1).all(axis=0) | (leaks < -1).all(axis=0)).any():  # no shape will do
        enclosures.refuse_change(data.box, points, values)
    weights = enclosures.swelling.weights.reshape(-1, *enclosures.swept.shape) @ values
    swept = enclosures.swept @ np.abs(values)[:, None]
    built_in = Enclosures(enclosures.swelling.with_weights(weights), swept)
    return replace(found, bodies=replace(bodies_of(found), enclosures=built_in))


def at_rates(data: ModelData, rates: Mapping[str, Any]) -> ModelData:
    """The sum of the model's solutions for these constant `rates`, whether it is a flow or not."""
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
    count, motion = len(bodies.motions), bodies.functions[MOTION]
    motion = [combined(motion[index::count], weights) for index in range(count)]
    built_in = replace(
        bodies,
        rates=[],
        functions={MOTION: motion, RESISTANCE: bodies.functions[RESISTANCE]},
        rate_coefficients=None,
        given_rates=dict(zip(bodies.rates, weights[1:].tolist(), strict=True)),
        enclosures=None,
    )
    return replace(
        data,
        modes=replace(data.modes, coefficients=coefficients),
        outputs=outputs,
        bodies=built_in,
        units=dict(data.units),
        provenance=dict(data.provenance),
    )
