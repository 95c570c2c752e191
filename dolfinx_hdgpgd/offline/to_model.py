"""From state vectors to the parts of a model."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core import body_names
from dolfinx_hdgpgd.core.errors import HDGPGDError, warn
from dolfinx_hdgpgd.core.parallel import Array, on_root
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mapping.deformation import ROUGHEST, STORED
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.model.bodies import Bodies
from dolfinx_hdgpgd.model.enclosures import Enclosures, fitted
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.parametric.breaks import find_breaks
from dolfinx_hdgpgd.parametric.compression import prune
from dolfinx_hdgpgd.parametric.factoring import Target, factored
from dolfinx_hdgpgd.parametric.features import feature_points
from dolfinx_hdgpgd.parametric.load_cases import Quantities
from dolfinx_hdgpgd.parametric.separated import Separated
from dolfinx_hdgpgd.pgd.progress import Outcome
from dolfinx_hdgpgd.stokes.bodies.mobility import MobilityProblem
from dolfinx_hdgpgd.stokes.bodies.static_modes import with_hydrostatics
from dolfinx_hdgpgd.stokes.full_order import Stokes

_CHECKS = 1000


def model_shapes(layout: Layout, walls: Array) -> Shapes:
    """The mesh and the mapping, with the user's factors replaced by separated polynomials.

    `walls` says which facets inside the fluid have a condition, (cells, facets).
    """
    deformation, domain = layout.deformation, layout.domain
    if not len(layout.box):
        raise HDGPGDError("This problem has no parameters. Give it a Mapping, or use solve().")
    tags = np.where(layout.is_exterior | walls, layout.tags, -1)
    used = set().union(*layout.comm.allgather(np.unique(tags).tolist()))
    return Shapes(
        comm=layout.comm,
        cell_ids=layout.cell_ids,
        order=deformation.order,
        nodes=deformation.nodes[:, layout.order],
        factors=deformation.separated_factors,
        boundary_tags=tags,
        boundary_names={n: tag for n, tag in domain.names.items() if tag in used},
        axisymmetric=layout.cell.axisymmetric,
        boundary_groups=_groups(domain, used),
    )


def model_function(stokes: Stokes, function: Callable[[Array], Array], what: str) -> Separated:
    """A user's scalar function of the parameters as a separated polynomial. Collective.

    On a range of many decades, it is held to its own size in each.
    """
    spacing, box = stokes.spacing, stokes.layout.box

    def column(points: Array) -> Array:
        return function(points)[:, None]

    def fit() -> tuple[Separated, float]:
        features = feature_points(column, box)
        # Features lie on lines. Mixing their coordinates covers the rest of a peak.
        mixed = np.random.default_rng(0).permuted(features.repeat(8, axis=0), axis=0)
        points = np.vstack([spacing.placed(box.sample(_CHECKS, seed=1)), features, mixed])
        values = column(points)
        sizes = np.abs(values[:, 0]) if values.any() else np.ones(len(points))

        def norm(at: Array, exact: Array, misfits: Array) -> Array:
            scales = np.maximum(np.abs(exact[:, 0]), spacing.peaks(sizes, points, at))
            return np.abs(misfits[:, 0]) / scales

        breaks = find_breaks(column, box, features, spacing.pieces())
        (found,), error = factored(Target(column, box, breaks, points, values, norm), 1, STORED)
        return prune(found, STORED * spacing.peaks(sizes, points).min()), error

    found, error = on_root(stokes.layout.comm, fit)
    cure = "Avoid singularities, and kinks that involve two parameters."
    if error > ROUGHEST * spacing.contrast:
        raise HDGPGDError(
            f"{what} is too rough to store: polynomials miss it by {error:.0e}. {cure}"
        )
    if error > ROUGHEST:
        warn(
            f"{what} is stored only to {error:.0e} of its value, which adds to the reported error "
            f"of the pressure. {cure}"
        )
    return found


def _groups(domain: Domain, used: set[int]) -> dict[str | int, list[int]]:
    """The `used` tags of each boundary, by name and by number."""
    keys: list[str | int] = [*domain.names, *sorted({*domain.names.values(), *used})]
    groups = {}
    for key in keys:
        with suppress(HDGPGDError):  # it is only the tag of an overlap, or not on the mesh
            if tags := sorted(used.intersection(domain.all_tags_of(key))):
                groups[key] = tags
    return groups


def exact_enclosures(flows: MobilityProblem) -> Enclosures | None:
    """What the rates of deforming bodies do to enclosed fluid. None without both."""
    enclosed = flows.regions.enclosed
    if not flows.rates or not enclosed.any():
        return None

    def swelling(points: Array) -> Array:
        by_region = np.stack([each.swelling(points) for each in flows.rates], axis=2)
        return by_region[:, enclosed].reshape(len(points), -1)

    return Enclosures(swelling, np.column_stack([each.swept for each in flows.rates])[enclosed])


def model_solution(
    flows: MobilityProblem, quantities: Quantities, outcome: Outcome
) -> dict[str, Any]:
    """The members of `ModelData` that a run has found. Collective."""
    flowing, (outcome, coordinates) = len(outcome.modes), with_hydrostatics(flows, outcome)
    functions: dict[str, list[Any]] = {}  # with free bodies, they are all separated
    for group, function in zip(quantities.groups, outcome.outputs, strict=True):
        functions.setdefault(group, []).append(function)
    blocks = np.hsplit(outcome.coefficients.weights, [len(outcome.modes)])
    base, by_rate = (outcome.coefficients.with_weights(each) for each in blocks)
    layout, bodies = flows.equations.layout, None
    if flows.bodies:
        assert isinstance(by_rate, Separated)
        exact, factors = exact_enclosures(flows), layout.deformation.separated_factors
        bodies = Bodies(
            names=[
                each.key if isinstance(each.key, str) else repr(each.key) for each in flows.bodies
            ],
            owners=[number for number, each in enumerate(flows.bodies) for _ in each.motions],
            motions=np.vstack([each.motions for each in flows.bodies]).tolist(),
            pivots=[each.pivot.tolist() for each in flows.bodies],
            rates=[layout.box.names[each.axis] for each in flows.rates],
            fixed_parameters=flows.fixed_parameters,
            speeds=[each.speed for each in flows.rates],
            swept=[float(each.swept.sum()) for each in flows.rates],
            functions=functions,
            rate_coefficients=by_rate if flows.rates else None,
            enclosures=exact and on_root(layout.comm, fitted, exact, layout.box, factors),
        )
    outputs = {
        name: each[0] for name, each in functions.items() if not (bodies and name in body_names.ALL)
    }
    variables = layout.cell.named(layout.cell.by_cell(outcome.modes))
    contiguous = {name: np.ascontiguousarray(each) for name, each in variables.items()}
    return {
        "modes": Modes(layout.cell.degree, contiguous, base),
        "outputs": outputs,
        "bodies": bodies,
        "static_modes": len(outcome.modes) - flowing,
        "static_coordinates": coordinates,
    }
