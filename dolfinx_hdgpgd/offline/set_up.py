"""The first steps of set-up: the mesh and the mapping that a problem needs. All is collective."""

import warnings

from dolfinx_hdgpgd.mapping.distortion import check_unfolded
from dolfinx_hdgpgd.mapping.mapping import (
    Mapping,
    deformation_of,
    known_distortion,
    remade,
    unfollowed_constants,
    with_periodic_sides,
)
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.remeshing import remesh
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.stokes.conditions.periodic import periodic_pairs, periodic_tags, sides_match
from dolfinx_hdgpgd.stokes.interfaces import with_interfaces_held
from dolfinx_hdgpgd.stokes.statement import Statement


def set_up(
    statement: Statement, mesh: Domain, mapping: Mapping, remake: bool = False
) -> Discretisation:
    """The problem on `mesh`, or on a new mesh of its script if periodic sides do not match.

    The mapping is made again for a new mesh or if told to `remake`, and if it lets interfaces drift
    or periodic sides slide apart.
    """
    pairs = periodic_pairs(statement.boundaries)
    if mesh.source and mesh.source.has_geometry and not sides_match(mesh, pairs):
        mesh, remake = remesh(mesh, periodic=pairs), True
    mapping = remade(mapping, mesh) if remake else mapping
    mapping, drifts = with_interfaces_held(mapping, mesh, statement)
    notes = [*mesh.misfits.values(), *drifts, *unfollowed_constants(mapping, mesh)]
    mapping = with_periodic_sides(mapping, mesh, periodic_tags(mesh, statement.boundaries))
    deformation = deformation_of(mapping, mesh, statement.degree, statement.jit_options)
    check_unfolded(deformation, statement.axisymmetric, known_distortion(mapping, mesh))
    return Discretisation(statement, mapping, deformation, notes)


def set_up_again(statement: Statement, mesh: Domain, mapping: Mapping) -> Discretisation:
    """The problem with the `mapping` of another mesh, whose warnings the user has had already."""
    with warnings.catch_warnings(action="ignore"):
        return set_up(statement, mesh, mapping, remake=True)
