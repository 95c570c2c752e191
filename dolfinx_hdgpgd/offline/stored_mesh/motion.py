"""Whether a stored mapping moves its mesh as a problem's own mapping would. All is collective."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes, facet_normals, lagrange
from dolfinx_hdgpgd.core.errors import format_position
from dolfinx_hdgpgd.core.parallel import Array, largest
from dolfinx_hdgpgd.mapping.deformation import Deformation
from dolfinx_hdgpgd.mapping.nodes import Nodes
from dolfinx_hdgpgd.offline.stored_mesh import other_shapes
from dolfinx_hdgpgd.parametric.fingerprint import fingerprint_points
from dolfinx_hdgpgd.stokes.conditions.material import is_material, material_tags
from dolfinx_hdgpgd.stokes.statement import Statement

_SAME = 1e-6  # of the largest displacement
_COORDINATE_NOISE = 1e-12  # of the coordinates


def refuse_other_motion(
    stored: Deformation, own: Deformation, statement: Statement, walls: Array | None, slack: float
) -> None:
    """Compare two mappings of one mesh.

    Args:
        stored: The model's mapping.
        own: The problem's mapping.
        statement: The rest of the problem.
        walls: The facets that make up the shape, (cells, facets), if `own` is extended inwards
            from them. The extension then matters only where data move with it. With None, the
            user has said where every point goes.
        slack: By how much `own` may miss the true walls.
    """
    domain, box, order = stored.domain, stored.box, stored.order
    tags = np.maximum(domain.boundary_tags, domain.interface_tags)
    is_exact = np.full(stored.nodes.shape[1:3], walls is None or is_material(statement.source, box))
    cells, sides = np.nonzero(np.zeros(tags.shape, bool) if walls is None else walls)
    on_walls = cells[:, None], facet_nodes(domain.dim, order)[sides]
    is_held = _on_junctions(Nodes(domain, order), on_walls, tags[cells, sides])
    is_held |= np.isin(tags[cells, sides], material_tags(domain, statement.boundaries, box))[
        :, None
    ]

    ours = own.positions(lagrange(domain.dim, order).points)
    points = np.vstack([fingerprint_points(box), stored.features, own.features])
    worst, motion = (0.0, ""), 0.0
    for point, theirs, factors in zip(
        points, stored.factors(points), own.factors(points), strict=True
    ):
        nodes = np.tensordot(theirs, stored.nodes, 1)
        gaps = np.tensordot(factors, ours, 1) - nodes
        lengths = np.linalg.norm(gaps, axis=2)
        across = np.abs(np.vecdot(gaps[on_walls], facet_normals(nodes[cells], order, sides)))
        misses = lengths * is_exact
        np.maximum.at(misses, on_walls, np.where(is_held, lengths[on_walls], across))
        motion = max(motion, np.abs(nodes - stored.nodes[0]).max(initial=0))
        if misses.max(initial=0) > worst[0]:
            place = format_position(nodes.reshape(-1, domain.dim)[misses.argmax()])
            worst = float(misses.max()), f"{place} for {box.describe(point)}"
    motion, reach = largest(domain.comm, [motion, np.abs(ours[0]).max(initial=0)])
    miss, where = max(domain.comm.allgather(worst))
    if miss > _SAME * motion + _COORDINATE_NOISE * reach + slack:
        raise other_shapes(f"the two mappings are {miss:.1e} apart at {where}")


def _on_junctions(nodes: Nodes, on_walls: tuple[Array, Array], tags: Array) -> Array:
    """Whether facets with several tags meet at each node, which then may not slide along them."""
    at = nodes.of_cells[on_walls]
    own = np.broadcast_to(tags[:, None], at.shape).astype(float)
    return nodes.sum(at, np.abs(own - nodes.mean(at, own)[at]))[at] > 0
