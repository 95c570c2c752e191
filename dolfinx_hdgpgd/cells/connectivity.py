"""Which simplices share a vertex or a side, and the connected pieces that they make."""

import numpy as np

from dolfinx_hdgpgd.cells.simplex import facet_nodes
from dolfinx_hdgpgd.core.parallel import Array


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first occurrence of each distinct row, and which of them each row is."""
    by_value = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[by_value], axis=0).any(axis=1)
    which = np.empty(len(rows), np.int64)
    which[by_value] = np.cumsum(is_new) - 1
    return by_value[is_new], which


def row_numbers(rows: Array) -> Array:
    """A number from 0 for each of the `rows`, (..., n), such as positions. Equal ones share it."""
    return distinct_rows(rows.reshape(-1, rows.shape[-1]))[1].reshape(rows.shape[:-1])


def side_numbers(vertices: Array) -> Array:
    """A number for the side opposite each of the `vertices` of simplices, (simplices, vertices).

    The sides of cells are their facets, and those of facets are their ridges.
    """
    return row_numbers(np.sort(vertices[:, facet_nodes(vertices.shape[1] - 1, 1)]))


def multiplicities(numbers: Array) -> Array:
    """How often each of the `numbers` occurs among them."""
    return np.bincount(numbers.ravel())[numbers]


def components(count: int, first: Array, second: Array) -> Array:
    """The connected component of each of `count` nodes, given the two ends of each link."""
    from scipy.sparse import coo_array, csgraph  # only now, as it is slow to import

    first, second = (each.ravel() for each in np.broadcast_arrays(first, second))
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]
