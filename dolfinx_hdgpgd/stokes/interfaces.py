"""The interfaces whose place is part of a problem, and keeping them there. All is collective.

A mapping that is extended inwards knows nothing of the problem, and lets them drift with the mesh.
Any other interface may go on doing so, which leaves the mesh more room.
"""

import contextlib
import numbers
from collections import abc
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.distortion import check_unfolded
from dolfinx_hdgpgd.mapping.fields import field_values, separated_pairs
from dolfinx_hdgpgd.mapping.interfaces import at_free_rim, drift, jumps
from dolfinx_hdgpgd.mapping.mapping import Mapping, deformation_of, holding, is_from_boundaries
from dolfinx_hdgpgd.mesh.domain import INTERIOR, Domain
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.conditions.material import is_material
from dolfinx_hdgpgd.stokes.conditions.periodic import Periodic
from dolfinx_hdgpgd.stokes.conditions.standard import Axis, NoSlip, Slip
from dolfinx_hdgpgd.stokes.outputs.standard import FlowRate
from dolfinx_hdgpgd.stokes.statement import Statement

_CLOSED = NoSlip, Slip, Axis, Periodic  # no net flow passes between two sections that end on these
_INSIDE = 1e-7  # of a cell: how far from a facet a source is read
_JUMP = 1e-4  # of its largest value


def with_interfaces_held(
    mapping: Mapping, mesh: Domain, statement: Statement
) -> tuple[Mapping, list[str]]:
    """`mapping`, made again if interfaces that matter drift, and a note on any that still do."""
    interfaces = _floating(mapping, mesh, statement) if statement.holds_interfaces else {}
    if not (drifts := _drifts(mapping, mesh, interfaces)):
        return mapping, []
    cause = "the geometry has no curve or surface there to follow"
    cure = "Draw it in the geometry."
    if mapping.wall_error is None:
        cause = "a boundary that moves would leave it behind"
        cure = "Give its facets a group, and list that under `moving` in Mapping.from_boundaries."
        with contextlib.suppress(HDGPGDError):
            held = holding(mapping, mesh, np.any([*interfaces.values()], axis=0))
            cause = "holding it would fold the mesh"
            check_unfolded(deformation_of(held, mesh), False, held.distortion(mesh))
            return held, []
    return mapping, [f"The mapping moves {each}, because {cause}. {cure}" for each in drifts]


def drifting_interfaces(mapping: Mapping, mesh: Domain, statement: Statement) -> list[str]:
    """Each interface that matters and that `mapping` lets drift, with the distance and place."""
    return _drifts(mapping, mesh, _floating(mapping, mesh, statement))


def _drifts(mapping: Mapping, mesh: Domain, interfaces: dict[str, Array]) -> list[str]:
    if not interfaces:
        return []
    deformation = deformation_of(mapping, mesh)
    found = {what: drift(deformation, facets) for what, facets in interfaces.items()}
    return [f"{what} {how}" for what, how in found.items() if how]


def _floating(mapping: Mapping, mesh: Domain, statement: Statement) -> dict[str, Array]:
    """The facets of those interfaces for which the mapping prescribes nothing, by description."""
    is_floating = np.isin(mesh.interface_tags, [*mapping.floating_tags])
    found = _sections(mesh, statement) if mapping.floating_tags else {}
    if is_from_boundaries(mapping):
        is_floating |= np.maximum(mesh.boundary_tags, mesh.interface_tags) == INTERIOR
        found |= _porous_borders(mesh, statement.resistance)
        found |= _source_borders(mesh, statement, Box(mapping.parameters))
    found = {what: facets & is_floating for what, facets in found.items()}
    return {what: facets for what, facets in found.items() if largest(mesh.comm, facets.any())}


def _porous_borders(mesh: Domain, resistance: Any) -> dict[str, Array]:
    if not isinstance(resistance, abc.Mapping):
        return {}
    # Regions with one resistance are one medium, and so are all with none.
    kinds: list[Any] = [0]
    media = np.zeros(mesh.num_cells)
    for key, value in resistance.items():
        kind = value if isinstance(value, numbers.Real | str) else (id(value),)
        kinds.append(kind)
        media[mesh.cells_in(key)] = kinds.index(kind)
    borders = _borders(mesh, media)
    return {
        f"the border of the region {key!r}": borders & _borders(mesh, mesh.cells_in(key))
        for key in sorted(resistance, key=repr)
    }


def _source_borders(mesh: Domain, statement: Statement, box: Box) -> dict[str, Array]:
    """The borders of regions across which a source that moves with the mesh jumps."""
    borders, dim = _borders(mesh, mesh.cell_regions), mesh.dim
    if not is_material(statement.source, box) or not largest(mesh.comm, borders.any()):
        return {}
    points = np.where(np.eye(dim + 1), _INSIDE, (1 - _INSIDE) / dim)[:, 1:].copy()
    cells, found = np.arange(mesh.num_cells), np.zeros_like(borders)
    for field, _ in separated_pairs(statement.source, box, "The source"):
        if is_material([(field, 1)], box):
            values = field_values(
                field, mesh, (dim,), points, cells, "The source", statement.jit_options
            )
            found |= jumps(mesh, values) > _JUMP * largest(mesh.comm, np.abs(values).max(initial=0))
    return {"the border at which the source jumps": found & borders}


def _borders(mesh: Domain, labels: Array) -> Array:
    return jumps(mesh, labels.astype(float)[:, None, None].repeat(mesh.dim + 1, axis=1)) > 0


def _sections(mesh: Domain, statement: Statement) -> dict[str, Array]:
    """The measured sections. The flow rate between walls is the same wherever it is taken."""
    tags = np.maximum(mesh.boundary_tags, mesh.interface_tags)
    walls = [key for key, each in statement.boundaries.items() if isinstance(each, _CLOSED)]
    is_wall, found = np.isin(tags, [tag for key in walls for tag in tags_of(mesh, key)]), {}
    for output in statement.outputs.values():
        for key in output.boundaries():
            facets = np.isin(mesh.interface_tags, tags_of(mesh, key)) & ~is_wall
            is_rate = isinstance(output, FlowRate)
            if not is_rate or largest(mesh.comm, at_free_rim(mesh, facets, is_wall).any()):
                found[f"the section {key!r}"] = facets
    return found
