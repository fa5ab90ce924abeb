"""Taylor and Hood's pressures: polynomials that are continuous within each of some regions."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from qols_fenicsx.parallel import largest, offset, total_count
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.spaces.lagrange import LagrangeSpace


class PressureSpace:
    """A copy of a Lagrange space on each region. The pressure jumps where the material does.

    Args:
        frames: The mesh.
        degree: The degree of the polynomials.
        regions: The region of each owned cell, or -1 for none.

    Attributes:
        numbers: The global unknown at each node of each frame, or -1.
        matrix: The Gram matrix, once its owner has set it.
    """

    matrix: PETSc.Mat

    def __init__(self, frames: Frames, degree: int, regions: np.ndarray):
        comm = frames.labelled.comm
        self.degree, self._regions = degree, regions
        self._lagrange = LagrangeSpace(frames, degree, ())
        self._count = int(largest(comm, regions)) + 1
        cells = np.arange(len(frames))
        self._is_used = self._sums([(cells, np.ones(self._lagrange.nodes.shape))]) > 0
        self.size = int(self._is_used.sum())
        self.global_size = total_count(comm, self.size)
        first = offset(comm, self.size) + 1.0
        self.numbers = (self.polynomials(first + np.arange(self.size)) - 1).astype(PETSc.IntType)

    def polynomials(self, unknowns: np.ndarray) -> np.ndarray:
        """The pressure with this rank's unknowns, as (cell, node). It is zero off the regions."""
        vector = la.vector(self._lagrange.space.dofmap.index_map, self._count)
        rows = vector.array.reshape(-1, self._count)
        rows[: self._lagrange.owned][self._is_used] = unknowns
        vector.scatter_forward()
        return rows[self._lagrange.nodes, self._regions[:, None]] * (self._regions >= 0)[:, None]

    def unknowns(self, polynomials: np.ndarray) -> np.ndarray:
        """The inverse of that. Values that differ at a node are averaged."""
        cells = np.arange(len(polynomials))
        return self.vector([(cells, polynomials)]) / self.vector([(cells, 0 * polynomials + 1)])

    def vector(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """This rank's entries of the sum of some cells' vectors."""
        return self._sums(parts)[self._is_used]

    def _sums(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        is_in = self._regions[:, None, None] == np.arange(self._count)
        spread = ((self._lagrange.nodes[c], rows[..., None] * is_in[c]) for c, rows in parts)
        return self._lagrange.summed(spread, self._count)[: self._lagrange.owned]
