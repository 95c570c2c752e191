"""From a verdict on a mesh to a better mesh. All is collective."""

from dataclasses import dataclass

import numpy as np

from dolfinx_hdgpgd.adaptivity.goal import Verdict
from dolfinx_hdgpgd.adaptivity.sizing import Sizes, optimal_sizes
from dolfinx_hdgpgd.adaptivity.wall_layers import layer_rates
from dolfinx_hdgpgd.cells.grading import cell_sizes, extent
from dolfinx_hdgpgd.cells.simplex import diameters
from dolfinx_hdgpgd.core.errors import HDGPGDError, format_position
from dolfinx_hdgpgd.core.parallel import Array, gathered, largest, on_root
from dolfinx_hdgpgd.mesh.domain import Domain
from dolfinx_hdgpgd.mesh.meshing import remesh
from dolfinx_hdgpgd.mesh.source import SizeField
from dolfinx_hdgpgd.mesh.tags.tagging import NotLocated
from dolfinx_hdgpgd.mesh.whole import subdivided
from dolfinx_hdgpgd.stokes.estimator.shape_errors import Estimator

# Of a tolerance, so that most new meshes meet it. The error of a coarser mesh is harder to foresee.
# On a smooth flow at k = 3, half the aim costs a fifth more cells in 2D, and a third in 3D.
_AIM, _AIM_WHEN_MET = 0.6, 0.25
_MOST_TURN = np.radians(45)  # of a wall along one facet, beyond which curved cells tend to fold
_MOST_ORDER = {2: 6, 3: 4}
_FLAT = 1e-7  # a cell's volume over that of a regular one as wide
_ALL = 0.9  # of a tolerance
# Gmsh merges points that are closer than 1e-8 of the extent. Cells stay well above that, unless the
# user's own come near it, as those on a body in a vast box do.
_SMALLEST, _BELOW_FINEST = 2e-7, 1e-2


def has_geometry(mesh: Domain) -> bool:
    """Whether the mesh can be made again."""
    return mesh.source is not None and mesh.source.has_geometry


def reducible_excess(mesh: Domain, verdict: Verdict) -> float:
    """The largest ratio of an error to what a new mesh can hope to bring it to."""
    lasting = verdict.lasting(with_walls=not has_geometry(mesh))
    return float((verdict.remainder(verdict.excess, lasting) / _left(mesh, verdict)).max())


def smallest_size(mesh: Domain) -> float:
    """The size below which the cells that refine `mesh` might collapse. Collective."""
    sizes = cell_sizes(mesh.cell_nodes[:, : mesh.dim + 1])
    finest = -float(largest(mesh.comm, -sizes.min(initial=np.inf)))
    return min(safe_size(mesh), _BELOW_FINEST * finest)


def safe_size(mesh: Domain) -> float:
    """The least size of a cell that is well above Gmsh's tolerance. Collective."""
    return _SMALLEST * extent(mesh.comm, mesh.cell_nodes[:, : mesh.dim + 1])


def _left(mesh: Domain, verdict: Verdict) -> Array:
    """The share of each tolerance that lasting errors leave, or half of them if it is too small."""
    lasting = verdict.lasting(with_walls=not has_geometry(mesh))
    return np.where(lasting < _ALL, verdict.remainder(1.0, lasting), lasting / 2)


@dataclass(frozen=True, eq=False)
class MeshPlan:
    """The sizes of a new mesh, by the ids of the old cells, and its order."""

    estimator: Estimator
    vertices: Array
    sizes: Sizes
    order: int

    def mesh(self, factor: float) -> Domain:
        """The new mesh, with all sizes times `factor`. Periodic sides stay alike."""
        layout = self.estimator.stokes.layout
        old, sizes = layout.domain, factor * self.sizes.new
        field = SizeField(self.vertices, sizes)
        if has_geometry(old) and (new := _remeshed(old, self.order, field)):
            _refuse_collapse(new)
            return new
        ratios = (sizes / self.sizes.old[:, None])[old.cell_ids]
        periods = [each.translation[0] for each in self.estimator.equations.periods]
        return subdivided(old, ratios, self.estimator.true_walls.gaps(), periods)


def _remeshed(old: Domain, order: int, sizes: SizeField) -> Domain | None:
    """The new mesh, or None if it loses a located boundary that only the old one follows."""
    assert old.source is not None
    followed = {*(old.source.boundaries or ())} - {*(old.source.extents or ()), *old.misfits}
    try:
        new = remesh(old, order=order, sizes=sizes)
    except NotLocated:
        return None
    assert new.source is not None
    is_lost = bool(followed.intersection(new.misfits))
    is_lost |= len(new.source.extents or ()) < len(old.source.extents or ())
    is_lost |= any(_is_inside(old, name) != _is_inside(new, name) for name in followed)
    return None if is_lost else new


def _is_inside(mesh: Domain, name: str) -> bool:
    return set(mesh.all_tags_of(name)).isdisjoint(mesh.boundaries)


def _refuse_collapse(mesh: Domain) -> None:
    """Among tiny cells, Gmsh may join three points of one line."""
    vertices = mesh.cell_nodes[:, : mesh.dim + 1]
    is_flat = (cell_sizes(vertices) / diameters(vertices)) ** mesh.dim < _FLAT
    if len(places := np.vstack(mesh.comm.allgather(vertices[is_flat, 0]))):
        raise HDGPGDError(f"A cell at {format_position(np.unique(places, axis=0)[0])} is flat.")


def plan(
    estimator: Estimator, verdict: Verdict, most_growth: float, smallest: float, may_coarsen: bool
) -> MeshPlan:
    """What the next mesh should be, with up to `most_growth` times as many cells."""
    layout, walls = estimator.stokes.layout, estimator.reference_walls
    mesh = layout.domain
    order, is_met = _order(mesh, layout.cell.degree, verdict), reducible_excess(mesh, verdict) <= 1
    aims = (_AIM_WHEN_MET if is_met else _AIM) * _left(mesh, verdict)
    errors = verdict.by_cell(aims, with_walls=has_geometry(mesh) and order == mesh.order)

    may_coarsen &= has_geometry(mesh) and verdict.on_stuck.max() < _ALL
    coarsest = np.where(may_coarsen & ~verdict.is_stuck, np.inf, 1.0)
    np.minimum.at(coarsest, walls.cells, np.maximum(_MOST_TURN / (walls.turns + 1e-9), 1))
    data_rates = np.min([each.data_rates for each in verdict.worst.shapes], axis=0)
    layers = layer_rates(estimator, verdict.worst_points())
    data_rates = np.min([data_rates, layers, estimator.true_walls.rates], axis=0)
    corner_rates = np.min([each.corner_rates for each in verdict.worst.shapes], axis=0)
    own = layout.cell_ids, layout.vertices, errors, corner_rates, data_rates, coarsest
    whole = gathered(layout.comm, *own)

    def optimise() -> tuple[Array, Sizes]:
        cells, rate = whole[1:], 2 * layout.cell.degree + 1
        return cells[0], optimal_sizes(
            *cells, rate=rate, smallest=smallest, most_growth=most_growth
        )

    return MeshPlan(estimator, *on_root(layout.comm, optimise), order)


def _order(mesh: Domain, degree: int, verdict: Verdict) -> int:
    """The next even order, if the walls matter: it gains two powers of h on the odd one below."""
    walls = verdict.on_walls.max()
    if not has_geometry(mesh) or walls < max(0.2, 0.1 * verdict.excess.max()):
        return mesh.order
    wanted = max(mesh.order + 1, degree)
    return max(mesh.order, min(wanted + wanted % 2, 2 * degree, _MOST_ORDER[mesh.dim]))
