"""Moving inner nodes so that curved cells do not fold.

Around each tangled cell, the nodes that the geometry does not fix minimise

    Σ max(0, τ − J / J₀)² + ε |∇δ|²

over points of the cells, where J₀ is the Jacobian of the straight cell and δ the displacement. The
scaled Jacobian and the patches that grow follow Toulorge, Geuzaine, Remacle and Lambrechts (2013).

Gmsh curves only the boundary, which then cuts through every layer that is thinner than its bulge.
There the nodes' departures from straight cells are extended harmonically, with the vertices held.
A thin cell is stiff across, so it passes the bulge on, and the thick cells beyond take it up.
"""

import basix
import numpy as np
import scipy.optimize
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from dolfinx_hdgpgd.cells.quality import cell_quality, is_curved
from dolfinx_hdgpgd.cells.simplex import (
    CELL_TYPES,
    cofactor,
    determinant,
    diameters,
    facet_nodes,
    lagrange,
    lattice,
)
from dolfinx_hdgpgd.cells.stiffening import assembled
from dolfinx_hdgpgd.core.parallel import Array

# The layers of cells around the tangled ones, and τ. Each is tried on what the last has left.
_ATTEMPTS = ((1, 0.3), (2, 0.1), (3, 0.03))
_STIFFNESS = 1e-3  # ε / τ². It only picks the smoothest of the many minima
_NEARLY_TANGLED = 0.1  # in a mesh that has to change anyway, such cells are mended too
_MOST_ITERATIONS = 200
_MOST_TANGLED = 2000  # with more, the mesh is broken rather than coarse
_MOST_DIVISIONS = {2: 24, 3: 10}  # of the lattice of points, which bounds the cost
_FLAT = 1e-9  # of a facet's size, or an angle


def untangled_points(
    points: Array, cells: Array, order: int, fixings: list[Array], tags: Array
) -> Array:
    """The points, untangled if that can be done, with bent layers if need be, or as they were.

    Args:
        points: Node coordinates; shape (points, dim).
        cells: Rows of `points`, in Basix's order; shape (cells, nodes).
        order: The polynomial degree of the cells.
        fixings: Which facets of each cell must keep their shape, (cells, dim + 1), in the order
            in which these choices are to be tried.
        tags: The tag of each facet of each cell, or -1.
    """
    points = _optimised(points, cells, order, fixings[0])
    dim, curved = points.shape[1], cells[is_curved(points[cells], order)]
    if (cell_quality(points[curved], order) > 0).all():
        return points
    if not cell_quality(points[cells[:, : dim + 1]], 1).all():
        return points
    is_near = _are_near(points[cells[:, : dim + 1]], points[curved[:, : dim + 1]])
    for is_fixed in fixings:
        facets = cells[:, facet_nodes(dim, order)][is_fixed]
        held, bent = cells[~is_near], points
        if dim == 3:  # layers may end on a plane, such as a pipe's inlet, and bend in it first
            rims = _rims(points, facets, tags[is_fixed])
            bent = _harmonic(points, facets, 2, order, np.append(held, rims))
        bent = _harmonic(bent, cells[is_near], dim, order, np.append(held, facets))
        bent = _optimised(bent, cells, order, is_fixed)
        if (cell_quality(bent[cells[is_near]], order) > 0).all():
            return bent
    return points


def _optimised(points: Array, cells: Array, order: int, is_fixed: Array) -> Array:
    """The points, moved in patches if that untangles all the cells, and otherwise as they were."""
    dim, moved = points.shape[1], points
    curved = np.flatnonzero(is_curved(points[cells], order))
    quality = cell_quality(points[cells[curved]], order)
    if (quality > 0).all():
        return points
    tangled = curved[quality < _NEARLY_TANGLED]
    edges = points[cells[tangled, 1 : dim + 1]] - points[cells[tangled, :1]]
    if len(tangled) > _MOST_TANGLED or not determinant(edges).all():
        return points
    fixed = cells[:, facet_nodes(dim, order)][is_fixed]
    for layers, target in _ATTEMPTS:
        patch = tangled
        for _ in range(layers):
            corners = cells[:, : dim + 1]
            patch = np.flatnonzero(np.isin(corners, corners[patch]).any(axis=1))
        free = np.setdiff1d(cells[patch], np.append(fixed, np.delete(cells, patch, axis=0)))
        if len(free):
            moved = _minimise(moved, cells[patch], free, order, target)
        tangled = patch[cell_quality(moved[cells[patch]], order) <= 0]
        if not len(tangled):  # but a thin cell may have been turned over whole
            before, after = (determinant(np.diff(x[corners], axis=1)) for x in (points, moved))
            return points if (np.sign(before) != np.sign(after)).any() else moved
    return points


def _minimise(points: Array, cells: Array, free: Array, order: int, target: float) -> Array:
    """The points, with the `free` ones moved to a minimum over these cells."""
    dim = points.shape[1]
    samples = lattice(dim, min(3 * order, _MOST_DIVISIONS[dim]))
    table = lagrange(dim, order).tabulate(1, samples)[1:, :, :, 0]
    table = table.transpose(1, 0, 2).reshape(-1, cells.shape[1])  # (samples × dim, nodes)
    nodes = points[cells] - points[cells[:, :1]]
    straight = nodes[:, 1 : dim + 1]
    # In the frame of its own straight cell, each cell's Jacobian is already scaled.
    to_frame = np.linalg.inv(straight)
    start = nodes @ to_frame
    is_free, slots = np.isin(cells, free), np.searchsorted(free, cells).clip(max=len(free) - 1)
    lengths = np.full(len(free), np.inf)
    heights = 1 / np.linalg.norm(to_frame, axis=(1, 2))
    np.minimum.at(lengths, slots[is_free], np.broadcast_to(heights[:, None], cells.shape)[is_free])
    stiffness = _STIFFNESS * target**2 * table.T @ table

    def energy(unknowns: Array) -> tuple[float, Array]:
        steps = unknowns.reshape(-1, dim) * lengths[:, None]
        shifts = (steps[slots] * is_free[..., None]) @ to_frame
        jacobians = (table @ (start + shifts)).reshape(len(cells), -1, dim, dim)
        shortfall = np.maximum(target - determinant(jacobians), 0)
        is_short = shortfall > 0
        slopes = np.zeros_like(jacobians)
        slopes[is_short] = -shortfall[is_short, None, None] * cofactor(jacobians[is_short])
        tension = stiffness @ shifts
        forces = (table.T @ slopes.reshape(len(cells), -1, dim) + tension) @ to_frame.mT
        gradient = np.zeros((len(free), dim))
        np.add.at(gradient, slots[is_free], forces[is_free])
        value = np.sum(shortfall**2) + np.sum(shifts * tension)
        return value / target**2, 2 * (gradient * lengths[:, None]).ravel() / target**2

    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-5}
    guess = np.zeros(len(free) * dim)
    found = scipy.optimize.minimize(energy, guess, jac=True, method="L-BFGS-B", options=options)
    moved = points.copy()
    moved[free] += found.x.reshape(-1, dim) * lengths[:, None]
    return moved


def _are_near(vertices: Array, curved: Array) -> Array:
    """Which cells have a vertex within one size of a `curved` cell. Both are given by vertices."""
    sizes = diameters(curved)
    distances, nearest = KDTree(curved.mean(axis=1)).query(vertices)
    return (distances < sizes[nearest]).any(axis=1)


def _rims(points: Array, facets: Array, labels: Array) -> Array:
    """The nodes of the triangles that are not inside a plane part with one label."""
    nodes = points[facets] - points[facets[:, :1]]
    normals = np.cross(nodes[:, 1], nodes[:, 2])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = np.abs(np.vecdot(nodes, normals[:, None])).max(axis=1)
    is_bent = heights > _FLAT * np.abs(nodes).max(axis=(1, 2))
    some_facet = np.zeros(len(points), int)
    some_facet[facets] = np.arange(len(facets))[:, None]
    others = some_facet[facets]
    is_fold = np.abs(np.cross(normals[others], normals[:, None])).max(axis=2) > _FLAT
    is_rim = is_fold | is_bent[:, None] | (labels[others] != labels[:, None])
    return facets[is_rim]


def _harmonic(points: Array, simplices: Array, dim: int, order: int, held: Array) -> Array:
    """The points, with the departures of the `held` nodes extended over the `simplices`."""
    element, corners = lagrange(dim, order), points[simplices[:, : dim + 1]]
    straight = points.copy()
    straight[simplices] = corners[:, :1] + element.points @ (corners[:, 1:] - corners[:, :1])
    is_free = np.zeros(len(points), bool)
    is_free[simplices[:, dim + 1 :]] = True
    is_free[held] = False
    if not is_free.any():
        return points

    rule, weights = basix.make_quadrature(CELL_TYPES[dim], 2 * order - 2)
    slopes = element.tabulate(1, rule)[1:, :, :, 0]
    reference = np.einsum("q,aqi,bqj->abij", weights, slopes, slopes)
    edges = corners[:, 1:] - corners[:, :1]
    metrics = edges @ edges.mT
    weighted = np.linalg.inv(metrics) * np.sqrt(np.linalg.det(metrics))[:, None, None]
    matrix = assembled(simplices, np.tensordot(weighted, reference), len(points))[is_free]
    loads = -matrix[:, ~is_free] @ (points - straight)[~is_free]
    factors = splu(matrix[:, is_free].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    bent = points.copy()
    bent[is_free] = straight[is_free] + factors.solve(loads)
    return bent
