"""Flows through the facets that balance a source in each cell, at the least lumped energy."""

from functools import cached_property

import numpy as np

from qols_fenicsx.la.spanning_tree import SpanningTree
from qols_fenicsx.la.two_point_scheme import TwoPointScheme
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import largest, offset, total
from qols_fenicsx.quadrature.neighbours import Neighbours

# The tree takes over once its flows have less than this share of the energy.
_TREE_SHARE = 1e-6
_MOST_SOLVES = 5


class CellBalance:
    """A network in which each cell is joined to its facets. Call `close` on all ranks.

    Its flows are shaped (cells, facets + 1): the change of the outflow through each facet, and
    last what the cell absorbs. They balance a source s if s + Σ outflows = absorbed.

    Args:
        hierarchy: The mesh.
        neighbours: Those of its cells.
        conductances: From each cell to each of its facets.
        cell_weights: From each cell to the ground.
        facet_weights: From each facet to the ground, which may be infinite.

    Attributes:
        is_floating: For each piece, whether nothing on it has a weight.
        is_grounded: For each cell, whether it is the one that fixes such a piece's potential.
        scheme: The two-point scheme between the cells.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        neighbours: Neighbours,
        conductances: np.ndarray,
        cell_weights: np.ndarray,
        facet_weights: np.ndarray,
    ):
        self._comm = comm = hierarchy.labelled.comm
        self._neighbours, size = neighbours, len(conductances)
        beyond, weights = neighbours.beyond(conductances), np.asfortranarray(facet_weights)
        resistance = 1 / (conductances + beyond + weights)
        self._links = conductances * beyond * resistance
        leak = np.multiply(weights, resistance, np.ones_like(weights), where=np.isfinite(weights))
        self._leaks = np.vstack([-(conductances * leak).T, cell_weights]).T
        self._ground = np.abs(self._leaks).sum(axis=1)

        own = offset(comm, size) + np.arange(size)
        self.is_floating = hierarchy.piece_sums(self._ground) == 0
        self.is_grounded = np.zeros(size, dtype=bool)
        for piece in np.flatnonzero(self.is_floating):
            numbers = np.where(hierarchy.pieces == piece, own, -1)
            self.is_grounded |= numbers == largest(comm, numbers)
        self._ground += self.is_grounded * conductances[:, 0]

        numbers = np.broadcast_to(own[:, None], conductances.shape)
        others = neighbours.beyond(numbers)
        is_first = numbers < others
        links = np.column_stack([numbers[is_first], others[is_first]])
        self.scheme = TwoPointScheme(
            comm, hierarchy.labelled.dim, self._ground, links, self._links[is_first]
        )

    def close(self) -> None:
        """Free the scheme's solver."""
        self.scheme.close()

    @cached_property
    def _tree(self) -> SpanningTree:
        return SpanningTree(self._comm, self._neighbours, self._links, self._ground)

    def approximate(self, sources: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Flows that balance the sources up to this tolerance, and their potential."""
        potential = self.scheme(sources, tolerance)
        own = np.broadcast_to(potential[:, None], self._links.shape)
        flows = self._leaks * potential[:, None]
        flows[:, :-1] += self._links * (self._neighbours.beyond(own) - own)
        return flows, potential

    def exact(self, sources: np.ndarray, beside: float = 0.0) -> tuple[np.ndarray, float]:
        """Flows that balance the sources up to round-off, and about their energy.

        Whatever multigrid leaves is carried off along a tree. So a poor solve costs energy, but
        never the balance.

        Args:
            sources: Those of the cells. On a floating piece they must add up to zero.
            beside: An energy against which that of the tree's flows may be neglected.
        """
        if self.scheme.is_exact:
            flows, potential = self.approximate(sources, 0.0)
            return flows, total(self._comm, potential @ sources)
        flows, energy = np.zeros_like(self._leaks), 0.0
        for solves in range(_MOST_SOLVES + 1):
            passed, drained, own = self._tree(sources)
            excess, allowed = total(self._comm, own), _TREE_SHARE * max(beside, energy)
            if not excess > allowed or solves == _MOST_SOLVES:
                break
            tolerance = np.sqrt(allowed / excess) / 3 if allowed else 1e-4
            more, potential = self.approximate(sources, max(tolerance, 1e-8))
            energy += abs(total(self._comm, potential @ sources))
            flows += more
            sources = sources + unbalanced(more)
        flows[:, :-1] -= passed
        flows += self._leaks * (drained / np.where(drained != 0, self._ground, 1))[:, None]
        return flows, energy + excess


def unbalanced(flows: np.ndarray) -> np.ndarray:
    """What flows add to each cell's source."""
    return flows[:, :-1].sum(axis=1) - flows[:, -1]
