"""A boundary as its condition sees it, and users' data on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, collective, largest
from dolfinx_hdgpgd.hdg.contributions import Integrand
from dolfinx_hdgpgd.hdg.data import Data, Given
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.hdg.quadrature import MappedPoints, Patch
from dolfinx_hdgpgd.mesh.domain import Domain

type BoundaryKey = str | int | tuple[str | int, ...] | list[str | int]


def tags_of(domain: Domain, boundary: BoundaryKey) -> list[int]:
    """The facet tags of a group, or of several taken together, inside the fluid or around it."""
    boundary = boundary.tolist() if isinstance(boundary, np.ndarray) else boundary
    keys = boundary if isinstance(boundary, tuple | list) and boundary else [boundary]
    return sorted({tag for key in keys for tag in domain.all_tags_of(key)})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Weighted:
    """Some data, times a measure or a normal."""

    values: Callable[[MappedPoints], Array]
    weight: Callable[[MappedPoints], Array]

    def __call__(self, at: MappedPoints) -> Array:
        """The product."""
        return self.values(at) * self.weight(at)


def data_integrand(
    layout: Layout,
    patch: Patch,
    names: tuple[str, str],
    data: Any,
    weight: Callable[[MappedPoints], Array] | None = None,
    scalar: bool = False,
) -> Integrand:
    """A user's `data`, times a measure if there is a `weight`. Collective.

    `names` are those of the quantity, and of these data in messages. Data that cannot be evaluated
    are refused here.
    """
    shape = () if scalar else (layout.cell.dim,)
    values = Data(data, patch, shape, names[1], layout.jit_options)
    function = values if weight is None else Weighted(values, weight)
    integrand = layout.integrand(patch, names, function, values, is_density=weight is not None)
    integrand(layout.box.centre[None])
    return replace(integrand, given=Given(values.fields, shape, patch, weight))


@dataclass(frozen=True, eq=False)
class Boundary:
    """The facets with some tags.

    Attributes:
        tags: Those tags.
        name: How messages refer to it.
        facets: (cells, facets): whether each belongs to it. Inside the fluid both sides do.
        patch: Its quadrature points.
    """

    layout: Layout
    tags: list[int]
    name: str
    facets: Array
    patch: Patch

    @classmethod
    def tagged(cls, layout: Layout, tag: int) -> "Boundary":
        """The one with this tag."""
        facets = layout.tags == tag
        return cls(layout, [tag], layout.domain.label(tag), facets, layout.facets(facets))

    @classmethod
    def named(cls, layout: Layout, key: BoundaryKey) -> "Boundary":
        """The one that a user has named."""
        tags = tags_of(layout.domain, key)
        return cls(layout, tags, repr(key), layout.tagged(tags), layout.facets(layout.tagged(tags)))

    def only(self, chosen: Array) -> "Boundary":
        """Its part among the `chosen` facets, (cells, facets)."""
        facets = self.facets & chosen
        return replace(self, facets=facets, patch=self.layout.facets(facets))

    def extent(self) -> float:
        """The diagonal of its bounding box on the reference mesh. Collective."""
        x = self.patch.sites.positions[:, 0]
        ends = [each.max(axis=0, initial=-np.inf) for each in (x, -x)]
        return float(np.linalg.norm(largest(self.layout.comm, ends).sum(axis=0)))

    def data(
        self,
        quantity: str,
        data: Any,
        weight: Callable[[MappedPoints], Array] | None = None,
        scalar: bool = False,
    ) -> Integrand:
        """A user's data on it, as in `data_integrand`."""
        names = quantity, f"The {quantity} on {self.name}"
        return data_integrand(self.layout, self.patch, names, data, weight, scalar)

    def refuse(self, is_bad: Array, fault: str, cure: str) -> None:
        """Raise on every rank, with the place, if any of its facets `is_bad`."""
        with collective(self.layout.comm):
            if is_bad.any():
                positions = self.patch.by_entity(self.patch.sites.positions)
                place = format_position(positions[is_bad.argmax(), :, 0].mean(axis=0))
                raise HDGPGDError(f"{fault} at {place}. {cure}")
