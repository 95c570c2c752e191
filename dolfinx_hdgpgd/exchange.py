"""From state vectors to the parts of a model."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dolfinx_hdgpgd.errors import HDGPGDError
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.model.parts import Modes, Shapes
from dolfinx_hdgpgd.parallel import Array, largest, on_root
from dolfinx_hdgpgd.separated.compression import prune
from dolfinx_hdgpgd.separated.function import Separated
from dolfinx_hdgpgd.separated.interpolation import approximate

_FACTOR_TOLERANCE = 1e-12  # of the largest displacement
_ROUGHEST = 5e-8  # of the mesh's size


def model_shapes(layout: Layout, walls: Array) -> Shapes:
    """The mesh and the mapping, with the user's factors replaced by separated polynomials.

    `walls` says which facets inside the fluid have a condition, (cells, facets).
    """
    deformation, domain = layout.deformation, layout.domain
    if not len(layout.box):
        raise HDGPGDError("This problem has no parameters. Give it a Mapping, or use solve().")
    reach = largest(layout.comm, np.abs(deformation.nodes).max(axis=(1, 2, 3), initial=0))
    # Errors count against the motion, since in a large box the mesh's size would hide them.
    motion = (reach * np.abs(deformation.spanning_factors).max(axis=0))[1:].max(initial=0)
    size, unit = reach[0], min(reach[0], motion or np.inf)
    reach = np.append(1.0, np.maximum(reach[1:] / unit, _FACTOR_TOLERANCE))

    def fit() -> Separated:
        displacement, error = approximate(
            lambda points: deformation.factors(points) * reach, layout.box, _FACTOR_TOLERANCE
        )
        if (error := error * unit / size) > _ROUGHEST:
            raise HDGPGDError(
                "The mapping's factors are too rough to store: polynomials miss them by "
                f"{error:.0e} of the mesh's size. Avoid singular factors, and kinks that involve "
                "two parameters. If a range is narrow beside its values, shift it towards zero."
            )
        return prune(displacement, _FACTOR_TOLERANCE)

    displacement = on_root(layout.comm, fit)
    tags = np.where(layout.is_exterior | walls, layout.tags, -1)
    used = set().union(*layout.comm.allgather(np.unique(tags).tolist()))
    return Shapes(
        comm=layout.comm,
        cell_ids=layout.cell_ids,
        order=deformation.order,
        nodes=deformation.nodes[:, layout.order],
        factors=displacement.with_weights(displacement.weights / reach),
        boundary_tags=tags,
        boundary_names={n: tag for n, tag in domain.names.items() if tag in used},
        axisymmetric=layout.cell.axisymmetric,
        boundary_groups=_groups(domain, used),
    )


def model_function(layout: Layout, function: Callable[[Array], Array], what: str) -> Separated:
    """A user's scalar function of the parameters as a separated polynomial. Collective."""

    def fit() -> Separated:
        size = np.abs(function(layout.box.sample(200))).max() or 1.0
        found, error = approximate(
            lambda at: function(at)[:, None] / size, layout.box, _FACTOR_TOLERANCE
        )
        if error > _ROUGHEST:
            raise HDGPGDError(
                f"{what} is too rough to store: polynomials miss it by {error:.0e}. Avoid "
                "singularities, and kinks that involve two parameters."
            )
        found = prune(found, _FACTOR_TOLERANCE)
        return found.with_weights(size * found.weights)

    return on_root(layout.comm, fit)


def _groups(domain: Domain, used: set[int]) -> dict[str | int, list[int]]:
    """The `used` tags of each boundary, by name and by number."""
    keys: list[str | int] = [*domain.names, *sorted({*domain.names.values(), *used})]
    groups = {}
    for key in keys:
        with suppress(HDGPGDError):  # it is only the tag of an overlap, or not on the mesh
            if tags := sorted(used.intersection(domain.all_tags_of(key))):
                groups[key] = tags
    return groups


def model_modes(layout: Layout, vectors: Array, coefficients: Separated) -> Modes:
    """Free state vectors, (modes, size), as the modes of a model."""
    variables = layout.cell.named(layout.cell.by_cell(vectors))
    contiguous = {name: np.ascontiguousarray(each) for name, each in variables.items()}
    return Modes(layout.cell.degree, contiguous, coefficients)
