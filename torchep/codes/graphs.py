"""A code's Tanner graph, in the layouts that the decoder's definition and kernels walk."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Rule(NamedTuple):
    """When the decoder stops."""

    max_iterations: int
    early_stop: bool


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


class Tanner:
    """The graph of a sparse parity-check matrix.

    Attributes:
        groups: the (degree, checks) of each group of checks that tensor operations take at once.
        edge_variables: the variable of each edge, group by group, as [degree, checks] flattened.
    """

    def __init__(self, parity_check: Any) -> None:
        starts, variables = parity_check.indptr.astype(np.int64), parity_check.indices
        degrees = np.diff(starts)
        edges = [
            starts[:-1][degrees == degree] + np.arange(degree)[:, None]
            for degree in np.unique(degrees[degrees > 0])
        ]
        self.groups = [group.shape for group in edges]
        self.edge_variables = variables[np.concatenate(edges, None)].astype(np.int64)
        self.plain = Graph(
            starts,
            variables.astype(np.uint32),
            np.append(0, np.bincount(variables, minlength=parity_check.shape[1]).cumsum()),
            np.argsort(variables, kind="stable").astype(np.uint32),
            int(degrees.max()),
        )

    @cached_property
    def tiled(self) -> TiledGraph:
        from torchep.kernels.lanes import LANES

        graph = self.plain
        _, check_starts, check_rows = _tiles(graph.check_starts, LANES)
        variables, variable_starts, variable_rows = _tiles(graph.variable_starts, LANES)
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
