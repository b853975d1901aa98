"""A code's Tanner graph, in the two layouts that the decoder's kernels walk."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Graph(NamedTuple):
    """Edges are numbered check by check."""

    check_starts: NDArray[np.int64]
    edge_variables: NDArray[np.uint32]
    variable_starts: NDArray[np.int64]
    variable_edges: NDArray[np.uint32]
    largest_check: int


class TiledGraph(NamedTuple):
    """Nodes of equal degree lie side by side in tiles, and the starts count rows of tiles."""

    check_starts: NDArray[np.int64]
    variable_starts: NDArray[np.int64]
    variable_edges: NDArray[np.uint32]
    variables: NDArray[np.uint32]
    """[tiles, width]: the variable in each place."""
    edge_places: NDArray[np.uint32]
    """For each edge of the plain graph, the flat place of its variable."""


def graph_of(parity_check: Any) -> Graph:
    starts, variables = parity_check.indptr.astype(np.int64), parity_check.indices
    return Graph(
        starts,
        variables.astype(np.uint32),
        np.append(0, np.bincount(variables, minlength=parity_check.shape[1]).cumsum()),
        np.argsort(variables, kind="stable").astype(np.uint32),
        int(np.diff(starts).max()),
    )


def tiled(graph: Graph, width: int) -> TiledGraph:
    _, check_starts, check_rows = _tiles(graph.check_starts, width)
    variables, variable_starts, variable_rows = _tiles(graph.variable_starts, width)
    edges = _first_places(check_rows)[graph.variable_edges[variable_rows]]
    places = _first_places(variables)[graph.edge_variables]
    return TiledGraph(check_starts, variable_starts, edges, variables.astype(np.uint32), places)


def _tiles(starts: NDArray[np.int64], width: int) -> tuple[NDArray[np.int64], ...]:
    """The nodes [tiles, width], each tile's first row, and the nodes' edges [rows, width].

    The last node of a degree is repeated to fill its tile.
    """
    degrees = np.diff(starts)
    groups = [np.flatnonzero(degrees == degree) for degree in np.unique(degrees)]
    padded = [np.pad(group, (0, -len(group) % width), mode="edge") for group in groups]
    nodes = np.concatenate(padded).reshape(-1, width)
    heights = degrees[nodes[:, 0]]
    tile_starts = np.append(0, heights.cumsum())
    within = np.arange(tile_starts[-1]) - tile_starts[:-1].repeat(heights)
    return nodes, tile_starts, starts[nodes].repeat(heights, 0) + within[:, None]


def _first_places(numbers: NDArray[np.int64]) -> NDArray[np.uint32]:
    """Where each of 0, 1, 2… first stands in the flattened `numbers`."""
    return np.unique(numbers, return_index=True)[1].astype(np.uint32)
