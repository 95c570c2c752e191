"""Checkpoints of earlier releases, whose mappings let every unlisted interface drift."""

import functools

from dolfinx_hdgpgd.core.parallel import Array
from dolfinx_hdgpgd.mapping.mapping import (
    Mapping,
    deformation_of,
    is_from_boundaries,
    remade,
    with_periodic_sides,
)
from dolfinx_hdgpgd.offline.discretisation import Discretisation
from dolfinx_hdgpgd.parametric.fingerprint import Fingerprint, first_difference
from dolfinx_hdgpgd.stokes.conditions.boundary import tags_of
from dolfinx_hdgpgd.stokes.conditions.periodic import periodic_pairs
from dolfinx_hdgpgd.stokes.identity import fingerprint


class Drifted:
    """A problem with such a mapping. Its steps are still good vectors for the basis. Collective."""

    def __init__(self, own: Discretisation, mapping: Mapping) -> None:
        self._own, self._mapping = own, mapping

    @functools.cached_property
    def discretisation(self) -> Discretisation:
        """The problem with no interface held."""
        if not is_from_boundaries(self._mapping):
            return self._own
        domain, statement = self._own.layout.domain, self._own.statement
        pairs = periodic_pairs(statement.boundaries)
        sides = [(tags_of(domain, first), tags_of(domain, second)) for first, second in pairs]
        mapping = with_periodic_sides(remade(self._mapping, domain), domain, sides)
        deformation = deformation_of(mapping, domain, statement.degree, statement.jit_options)
        return Discretisation(deformation, statement, mapping.floating_tags)

    def earlier_fingerprint(self, stored: Fingerprint, points: Array) -> Fingerprint | None:
        """That of `Discretisation`, or else that of the problem with no interface held."""
        earlier = self._own.earlier_fingerprint(stored, points)
        if first_difference(earlier or fingerprint(self._own.stokes, points), stored):
            drifted = fingerprint(self.discretisation.as_stored(stored).stokes, points)
            return earlier if first_difference(drifted, stored) else drifted
        return earlier
