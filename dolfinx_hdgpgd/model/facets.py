"""Boundary facets of one shape, gathered from all ranks, and the shear stress at points of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.core.parallel import Array, collective
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.model.probing import cauchy_stress

_BATCH = 2**15  # points


class ShearSamples(NamedTuple):
    """Arrays (facets, points, ...). `measures` are areas over those of the reference facet."""

    points: Array
    normals: Array
    vectors: Array
    magnitude: Array
    measures: Array


@dataclass(frozen=True, eq=False)
class Facets:
    """Facets of one shape, each with the data of its cell.

    Attributes:
        order: The degree of the geometry.
        degree: That of the fields.
        corners: (facets, dim, dim): the vertices, in the cell's reference coordinates. They are in
            the order that makes the normal of `at` point into the fluid.
        nodes: (facets, nodes, dim): the deformed cell.
        mixed: (facets, components, basis): its L = -ν ∇u.
    """

    order: int
    degree: int
    corners: Array
    nodes: Array
    mixed: Array

    def __getitem__(self, which: Array | slice) -> Self:
        return replace(
            self, corners=self.corners[which], nodes=self.nodes[which], mixed=self.mixed[which]
        )

    def split(self) -> Self:
        """The parts of the facets when their edges are halved. Their normals may point outwards."""
        lattice, parts = simplex.subdivision(self.nodes.shape[2] - 1, 2)
        corners = simplex.barycentric(lattice[parts]) @ self.corners[:, None]
        copies = self[np.arange(len(corners)).repeat(len(parts))]
        return replace(copies, corners=corners.reshape(copies.corners.shape))

    def at(self, local: Array) -> ShearSamples:
        """The shear at points of the reference facet, ([facets,] points, dim - 1)."""
        local = np.broadcast_to(local, (len(self.nodes), *local.shape[-2:]))
        step = max(_BATCH // local.shape[1], 1)
        batches = [slice(start, start + step) for start in range(0, len(local), step)]
        samples = [self[batch]._sampled(local[batch]) for batch in batches]
        return ShearSamples(*map(np.concatenate, zip(*samples, strict=True)))

    def _sampled(self, local: Array) -> ShearSamples:
        dim, origins = self.nodes.shape[2], self.nodes[:, :1]
        reference = simplex.barycentric(local) @ self.corners
        geometry = simplex.lagrange_basis(self.order, reference, 1) @ (self.nodes - origins)
        sides = self.corners[:, 1:] - self.corners[:, :1]
        tangents = np.einsum("fsj,jfpi->fpsi", sides, geometry[1:])
        normals = inward_normals(tangents)
        measures = np.linalg.norm(normals, axis=2)
        normals /= measures[..., None]
        mixed = simplex.legendre(self.degree, reference)[0] @ self.mixed.mT
        stress = cauchy_stress(np.zeros(measures.shape), mixed, dim)  # the pressure has no shear
        tractions = np.einsum("fpij,fpj->fpi", stress, normals)
        vectors = tractions - np.vecdot(tractions, normals)[..., None] * normals
        magnitude = np.linalg.norm(vectors, axis=2)
        return ShearSamples(origins + geometry[0], normals, vectors, magnitude, measures)


def inward_normals(tangents: Array) -> Array:
    """The normals into the fluid, times the area, of facets that have `oriented_vertices`."""
    return simplex.perpendicular(tangents) * (1 if tangents.shape[-1] == 3 else -1)


def oriented_vertices(shapes: Shapes, cells: Array, facets: Array) -> Array:
    """(facets, dim): each one's vertices in its cell, anticlockwise as seen from the fluid."""
    dim = shapes.dim
    vertices = simplex.facet_nodes(dim, 1)[facets]
    simplices = simplex.lagrange_nodes(dim, 1)[np.column_stack([vertices, facets])]
    signs = simplex.straight_determinants(simplices)
    signs *= simplex.orientations(shapes.nodes[0, cells], shapes.order)
    return np.where(signs[:, None] > 0, vertices, vertices[:, ::-1])


def from_all_ranks(shapes: Shapes, cells: Array, facets: Array, *arrays: Array) -> list[Array]:
    """Arrays with a row for each facet, in an order that does not depend on the partition."""
    pieces = shapes.comm.allgather((shapes.cell_ids[cells], facets, *arrays))
    ids, facets, *whole = map(np.concatenate, zip(*pieces, strict=True))
    return [each[np.lexsort((facets, ids))] for each in whole]


def tagged_facets(data: ModelData, point: Array, tags: list[int]) -> Facets:
    """The facets with these `tags` on the shape at `point`. Collective."""
    shapes, modes = data.shapes, data.modes
    cells, facets = np.nonzero(np.isin(shapes.boundary_tags, tags))
    with collective(shapes.comm):
        corners = simplex.lagrange_nodes(shapes.dim, 1)[oriented_vertices(shapes, cells, facets)]
        nodes = np.tensordot(shapes.factors(point[None])[0], shapes.nodes[:, cells], 1)
        mixed = modes.combine("mixed", data.weights("mixed", point[None])[0], cells)
    whole = from_all_ranks(shapes, cells, facets, corners, nodes, mixed)
    return Facets(shapes.order, modes.degree, *whole)
