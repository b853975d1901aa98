"""A code's Tanner graph, in the layouts that the decoder's definition and kernels walk."""

from functools import cached_property
from itertools import pairwise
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
    check_edges: NDArray[np.uint32]
    """[rows, width]: the plain graph's edge in each place."""
    variable_starts: NDArray[np.int64]
    variable_edges: NDArray[np.uint32]
    variables: NDArray[np.uint32]
    """[tiles, width]: the variable in each place."""
    edge_places: NDArray[np.uint32]
    """For each edge of the plain graph, the flat place of its variable."""


class TiledLayers(NamedTuple):
    """Checks of one layer and degree lie side by side, as in `TiledGraph`."""

    check_starts: NDArray[np.int64]
    check_edges: NDArray[np.uint32]
    edge_variables: NDArray[np.uint32]
    filled: NDArray[np.int64]
    """For each tile, a bit for each place that is no padding."""


class Tanner:
    """The graph of a sparse parity-check matrix, with the checks in the order of a schedule.

    Attributes:
        groups: the (degree, checks) of each group of checks that tensor operations take at once.
            In a layered graph, the checks of a group share no variable.
        edge_variables: the variable of each edge, group by group, as [degree, checks] flattened.
    """

    def __init__(self, parity_check: Any, *, layered: bool) -> None:
        self.layered = layered
        kinds = np.diff(parity_check.indptr).astype(np.int64)
        if layered:
            kinds += _layers(parity_check) * (kinds.max() + 1)
            order = np.argsort(kinds, kind="stable")
            parity_check, kinds = parity_check[order], kinds[order]
        starts, variables = parity_check.indptr.astype(np.int64), parity_check.indices
        degrees, self._checks = np.diff(starts), _grouped(kinds)
        edges = [starts[checks] + np.arange(degrees[checks[0]])[:, None] for checks in self._checks]
        self.groups = [group.shape for group in edges if group.size]
        self.edge_variables = variables[np.concatenate(edges, None)].astype(np.int64)
        self.plain = Graph(
            starts,
            variables.astype(np.uint32),
            np.append(0, np.bincount(variables, minlength=parity_check.shape[1]).cumsum()),
            np.argsort(variables, kind="stable").astype(np.uint32),
            int(degrees.max()),
        )

    @cached_property
    def tiled(self) -> TiledGraph | TiledLayers:
        """The graph with the nodes of one frame in the lanes."""
        from torchep.kernels.lanes import LANES

        graph = self.plain
        checks, check_starts, check_edges = _tiles(graph.check_starts, self._checks, LANES)
        if self.layered:
            filled = (np.diff(checks, prepend=-1) != 0) @ (1 << np.arange(LANES))
            return TiledLayers(check_starts, check_edges, graph.edge_variables[check_edges], filled)
        groups = _grouped(np.diff(graph.variable_starts))
        variables, starts, rows = _tiles(graph.variable_starts, groups, LANES)
        edges = _first_places(check_edges)[graph.variable_edges[rows]]
        places = _first_places(variables)[graph.edge_variables]
        return TiledGraph(check_starts, check_edges, starts, edges, variables, places)


def _layers(parity_check: Any) -> NDArray[np.int64]:
    """For each check in turn, the first layer in which it shares no variable with another."""
    taken, layers = [0] * parity_check.shape[1], []
    variables = parity_check.indices.tolist()
    for first, last in pairwise(parity_check.indptr.tolist()):
        own, blocked = variables[first:last], 0
        for variable in own:
            blocked |= taken[variable]
        free = ~blocked & (blocked + 1)
        for variable in own:
            taken[variable] |= free
        layers.append(free.bit_length())
    return np.array(layers)


def _grouped(kinds: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """The nodes of each kind."""
    order = np.argsort(kinds, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)


def _tiles(
    starts: NDArray[np.int64], groups: list[NDArray[np.int64]], width: int
) -> tuple[NDArray[np.uint32], NDArray[np.int64], NDArray[np.uint32]]:
    """The nodes [tiles, width], each tile's first row, and the nodes' edges [rows, width].

    The last node of a group is repeated to fill its tile.
    """
    padded = [np.pad(group, (0, -len(group) % width), mode="edge") for group in groups]
    nodes = np.concatenate(padded).reshape(-1, width)
    heights = np.diff(starts)[nodes[:, 0]]
    tile_starts = np.append(0, heights.cumsum())
    within = np.arange(tile_starts[-1]) - tile_starts[:-1].repeat(heights)
    edges = starts[nodes].repeat(heights, 0) + within[:, None]
    return nodes.astype(np.uint32), tile_starts, edges.astype(np.uint32)


def _first_places(numbers: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Where each of 0, 1, 2… first stands in the flattened `numbers`."""
    return np.unique(numbers, return_index=True)[1].astype(np.uint32)
