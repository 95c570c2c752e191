"""The shear stress along a wall: τ = (I - n nᵀ) σ n, where the normal n points into the fluid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import basix
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.ridges import chains
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position, warn
from dolfinx_hdgpgd.core.parallel import Array, collective, require_same, slices
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.model.probing import cauchy_stress

_BATCH = 2**15  # points
# The peak is sought in this many facets, those with the largest samples. Each step halves the
# spacing, so the value is found to about 4^-steps of its variation between two samples.
_CANDIDATES, _STEPS = 16, 14
# Each split cuts the error that a kink causes in the mean by four. The second limit bounds the work
# where the shear is all noise, as on a free surface.
_MOST_SPLITS, _MOST_KINKED = 8, 500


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
        batches = slices(len(local), _BATCH // local.shape[1])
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


@dataclass(frozen=True, eq=False, repr=False)
class ShearDistribution:
    """The shear stress that the fluid exerts on a boundary of one shape.

    Each facet has its own evenly spaced points, its edges included, since the stress jumps slightly
    between facets. A thin wall has points on each side.

    Attributes:
        points: (n, dim): where it is sampled.
        normals: (n, dim): the unit normals, into the fluid.
        vectors: (n, dim): the tangential part of the Cauchy traction.
        magnitude: (n,): their lengths.
        peak: The largest magnitude, sought between the points too.
        peak_point: (dim,): where that is.
        mean: The mean of the magnitude over the area, which is that of revolution if axisymmetric.
        area: That area, or in a plane flow the length. Both sides of a thin wall count.
        piece: In 2D, (n,): the connected piece of each point, from 0. Points are in order along it.
        arc_length: In 2D, (n,): the distance from the start of the piece.
        along: In 2D, (n,): the component towards greater arc length. It changes sign where the
            flow separates or attaches.
        triangles: In 3D, (triangles, 3): indices of points that cover the surface.
    """

    points: Array
    normals: Array
    vectors: Array
    magnitude: Array
    peak: float
    peak_point: Array
    mean: float
    area: float
    piece: Array | None = None
    arc_length: Array | None = None
    along: Array | None = None
    triangles: Array | None = None

    def __repr__(self) -> str:
        place = format_position(self.peak_point)
        return f"<Wall shear of mean {self.mean:.6g}, with a peak of {self.peak:.6g} at {place}>"


def wall_shear(
    data: ModelData, boundary: str | int | tuple, parameters: Mapping[str, ArrayLike]
) -> ShearDistribution:
    """The shear on the `boundary`, or on a tuple of them. Collective: every rank gets it all."""
    shapes = data.shapes
    with collective(shapes.comm):
        point, tags = data.box.point(parameters), shapes.tags_of(boundary)
    require_same(shapes.comm, "boundaries or parameter values", point, np.array(tags))
    _warn_of_lost_groups(shapes, boundary)
    facets = tagged_facets(data, point, tags)
    if shapes.axisymmetric and _is_on_axis(facets):
        raise HDGPGDError(f"{boundary!r} lies on the axis, which has no area. Name a wall.")
    area, mean = _area_and_mean(facets, shapes.axisymmetric)
    parts = max(facets.degree, facets.order) * (4 if shapes.dim == 2 else 2)
    lattice, cells = simplex.subdivision(shapes.dim - 1, parts)
    if shapes.dim == 2:
        facets, pieces, is_against = _in_order(facets, shapes, tags)
        local = np.where(is_against[:, None, None], 1 - lattice, lattice)
        samples = facets.at(local)
        tangents = samples.normals[..., ::-1] * [1, -1] * np.where(is_against, -1, 1)[:, None, None]
        layout = {
            "piece": pieces.repeat(len(lattice)),
            "arc_length": _arc_lengths(facets, local, pieces),
            "along": np.vecdot(samples.vectors, tangents).ravel(),
        }
    else:
        samples = facets.at(lattice)
        starts = len(lattice) * np.arange(len(facets.nodes))
        layout = {"triangles": (starts[:, None, None] + cells).reshape(-1, 3)}
    peak, peak_point = _peak(facets, lattice, samples.magnitude.max(axis=1))
    return ShearDistribution(
        points=samples.points.reshape(-1, shapes.dim),
        normals=samples.normals.reshape(-1, shapes.dim),
        vectors=samples.vectors.reshape(-1, shapes.dim),
        magnitude=samples.magnitude.ravel(),
        peak=peak,
        peak_point=peak_point,
        mean=mean,
        area=area,
        **layout,
    )


def _warn_of_lost_groups(shapes: Shapes, boundary: object) -> None:
    """Format 1 kept one tag for each name, and gave overlaps further tags that have none."""
    if shapes.boundary_groups is None:
        unnamed = np.setdiff1d(shapes.boundary_tags, [-1, *shapes.boundary_names.values()])
        keys = boundary if isinstance(boundary, tuple | list) else (boundary,)
        if len(unnamed) and all(isinstance(key, str) for key in keys):
            warn(
                f"This file does not say whether the tags {unnamed.tolist()} are part of "
                f"{boundary!r}, so they are left out. See them with plot.mesh, and add those that "
                "are in a tuple, or solve the problem again."
            )


def _area_and_mean(facets: Facets, axisymmetric: bool) -> tuple[float, float]:
    """The area and the mean shear. Facets are split where that vanishes, as it has a kink there."""
    cell = simplex.CELL_TYPES[facets.nodes.shape[2] - 1]
    gauss, weights = basix.make_quadrature(cell, 2 * (facets.degree + facets.order))
    area = integral = 0.0
    for splits_left in reversed(range(_MOST_SPLITS + 1)):
        points, _, _, magnitude, measures = facets.at(gauss)
        areas = weights * measures * (2 * np.pi * points[..., 1] if axisymmetric else 1)
        is_kinked = magnitude.min(axis=1) < 0.25 * magnitude.max(axis=1)
        is_kinked &= splits_left > 0 and is_kinked.sum() <= _MOST_KINKED
        area += areas[~is_kinked].sum()
        integral += (areas * magnitude)[~is_kinked].sum()
        if not is_kinked.any():
            break
        facets = facets[is_kinked].split()
    return float(area), float(integral / area)


def _is_on_axis(facets: Facets) -> bool:
    radii = facets.at(simplex.lattice(1, 2)).points[..., 1]
    return bool(radii.max() <= 1e-10 * np.abs(facets.nodes).max())


def _peak(facets: Facets, lattice: Array, largest: Array) -> tuple[float, Array]:
    """The largest magnitude and its place, on lattices that shrink about the best point so far."""
    candidates = np.argsort(-largest, kind="stable")[:_CANDIDATES]
    facets, rows = facets[candidates], np.arange(len(candidates))
    best = np.tile(lattice[0], (len(rows), 1, 1))
    for step in range(_STEPS + 1):
        local = np.concatenate([best, best + (lattice - best) / 2**step], axis=1)
        best = local[rows, facets.at(local).magnitude.argmax(axis=1), None]
    found = facets.at(best)
    return float(found.magnitude.max()), found.points[found.magnitude.argmax(), 0]


def _in_order(facets: Facets, shapes: Shapes, tags: list[int]) -> tuple[Facets, Array, Array]:
    """2D facets in order, the piece of each, and whether that runs against the facet."""
    cells, sides = np.nonzero(shapes.boundary_tags >= 0)
    ends = shapes.nodes[0, cells[:, None], oriented_vertices(shapes, cells, sides)]
    is_chosen = np.isin(shapes.boundary_tags[cells, sides], tags)
    ends, is_chosen = from_all_ranks(shapes, cells, sides, ends, is_chosen)
    found = chains(ends, is_chosen)
    edges = np.concatenate([edges for edges, _ in found])
    pieces = np.repeat(np.arange(len(found)), [len(edges) for edges, _ in found])
    is_against = np.array([against for _, against in found])[pieces]
    return facets[np.cumsum(is_chosen)[edges] - 1], pieces, is_against


def _arc_lengths(facets: Facets, local: Array, pieces: Array) -> Array:
    """The distance along each piece to evenly spaced points, (facets, points, 1)."""
    gauss, weights = basix.make_quadrature(basix.CellType.interval, 5)
    between = local[:, :-1] + np.diff(local, axis=1) * gauss.T
    measures = facets.at(between.reshape(len(local), -1, 1)).measures.reshape(between.shape)
    steps = np.pad(measures @ weights / between.shape[1], ((0, 0), (1, 0)))
    lengths = steps.cumsum().reshape(steps.shape)
    return (lengths - lengths[np.searchsorted(pieces, pieces), :1]).ravel()
