"""What the tips, bumps and notches between the nodes of a facet add to the errors.

Hadamard's formula counts the volume between the wall and the facets, which is right for gentle
slopes. A steep feature may have next to none, and yet it stops the fluid as far around as it is
high. So each piece dS of the true wall, at a distance δ and an angle θ from its facet, counts:

    δ cos θ dS      in Hadamard's formula, if it juts into the fluid;
    δ cos² θ dS     likewise, if it recedes, since a narrow notch holds dead fluid;
    δ sin θ dS      as a volume in which the flow's energy is at stake, if it juts;
    sin³ θ dS / δ   times ν u², if the fluid slips there. That does not vanish with the size;
    sin² θ dS       times the shear, in an output that measures that along the facets.
"""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells import simplex
from dolfinx_hdgpgd.cells.grading import cell_sizes
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.hdg.layout import Layout
from dolfinx_hdgpgd.mapping.from_cad.departures import Departures
from dolfinx_hdgpgd.pgd.error_measure import TINY
from dolfinx_hdgpgd.stokes.estimator.boundary_facets import WallFacets
from dolfinx_hdgpgd.stokes.operator.blocks import RADIAL

# With these, fins, half discs and the tails of bodies are each covered.
_STEEP_WEIGHT, _SLIP_WEIGHT, _SHEAR_WEIGHT = 5.0, 3.0, 4.0
_RECEDING = 0.5  # the cosine of a gap with the outward normal. Less may be a tip beside the facet


class Features:
    """What `pieces` of the true walls add to the error on the shape of `walls`. Collective.

    Attributes:
        distances: The weight of `Slivers.strains`, (facets, points).
        volumes: That of `CellIndicators.dissipation`, (cells,).
        obstacles: That of `Slivers.slips`, (facets,).
        slants: That of `Slivers.shears`, (facets,).
    """

    def __init__(self, layout: Layout, walls: WallFacets, pieces: Departures) -> None:
        dim, count, nodes, points = layout.cell.dim, len(walls.cells), walls.nodes, walls.points
        numbers = np.full(layout.tags.shape, count)  # one more, for the facets that are no walls
        numbers[layout.order[walls.cells], walls.sides] = np.arange(count)
        facets, in_state = numbers[pieces.cells, pieces.sides], np.argsort(layout.order)
        cells = in_state[pieces.cells]
        feet, jacobians = pieces.frames(nodes[in_state], layout.deformation.order)
        outward = _unit(simplex.outward_normals(jacobians, pieces.sides))
        normals, directions = simplex.perpendicular(pieces.spans), _unit(pieces.directions)
        measures, normals = np.linalg.norm(normals, axis=1) * (facets < count), _unit(normals)
        depths = np.abs(np.vecdot(pieces.gaps, directions))
        cosines = np.abs(np.vecdot(normals, directions))
        recedes = np.vecdot(pieces.gaps, outward) > _RECEDING * depths

        distances = np.zeros((count + 1, len(points)))
        sliver = depths * measures * np.where(recedes, cosines**2, -cosines)
        np.add.at(distances, (facets, KDTree(points).query(pieces.feet)[1]), sliver)
        self.distances = distances[:count] / walls.areas

        places = feet + pieces.gaps
        if layout.cell.axisymmetric:
            measures *= np.abs(places[:, RADIAL])
        juts = ~recedes | ~layout.is_exterior[cells, pieces.sides]
        at_stake = _STEEP_WEIGHT * juts * depths * _sines(normals, directions) * measures
        self.volumes = _by_cell(layout, nodes[:, : dim + 1], cells, places, depths, at_stake)

        heights = np.full(count + 1, TINY)
        np.maximum.at(heights, facets, np.maximum(depths, 1e-9 * measures ** (1 / (dim - 1))))
        sines = _sines(normals, outward)
        cubes, squares = (np.bincount(facets, sines**n * measures, count + 1) for n in (3, 2))
        self.obstacles = (_SLIP_WEIGHT * cubes / heights)[:count]
        self.slants = _SHEAR_WEIGHT * squares[:count]


def _by_cell(
    layout: Layout, vertices: Array, cells: Array, places: Array, depths: Array, volumes: Array
) -> Array:
    """The sum of `volumes` in each cell. Pieces that reach beyond their own go to the nearest."""
    is_far = (depths > cell_sizes(vertices)[cells] / 2) & (volumes > 0)
    sums = np.zeros(len(vertices))
    np.add.at(sums, cells[~is_far], volumes[~is_far])
    far = np.vstack(layout.comm.allgather(np.column_stack([volumes, places])[is_far]))
    if len(far):
        distances, nearest = KDTree(vertices.mean(axis=1)).query(far[:, 1:])
        is_mine = -distances == largest(layout.comm, -distances)
        np.add.at(sums, nearest[is_mine], far[is_mine, 0])
    return sums


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + TINY)


def _sines(first: Array, second: Array) -> Array:
    return np.linalg.norm(first - np.vecdot(first, second)[:, None] * second, axis=1)
