"""Going on from a mesh that came from another first mesh of the same CAD model."""

import numpy as np
from scipy.spatial import KDTree

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import anywhere, gathered

# Two meshes of one model agree on the size of each face and solid within this share.
_SAME = 0.05


def is_same_model(one: Domain, other: Domain) -> bool:
    """Whether two domains have the same faces and solids. Collective."""
    for name, size in (("facet_tags", Domain.area), ("cell_tags", Domain.volume)):
        if (tags := _distinct(one, name)) != _distinct(other, name):
            return False
        ours, theirs = ([size(domain, tag) for tag in tags] for domain in (one, other))
        if not np.allclose(ours, theirs, rtol=_SAME, atol=1e-3 * max(ours, default=0)):
            return False
    return True


def _distinct(domain: Domain, name: str) -> list[int]:
    tags = getattr(domain, name)
    own = [] if tags is None else np.unique(tags.values).tolist()
    return sorted(set().union(*gathered(domain.mesh.comm, own)))


class CellSizes:
    """The sizes of a mesh's cells, after any bisections at their vertices, known on all ranks."""

    def __init__(self, domain: Domain, depth: np.ndarray | None = None):
        parts = gathered(domain.mesh.comm, cell_points(domain.mesh))
        points = np.concatenate(parts)
        self._tree, self._sizes = KDTree(points.mean(axis=1)), measures(points)
        if depth is not None:
            self._sizes /= 2.0 ** np.concatenate(gathered(domain.mesh.comm, depth.min(axis=1)))

    def depth(self, domain: Domain) -> np.ndarray | None:
        """The bisections that bring another mesh's cells nearer to these; None if they are."""
        points = cell_points(labelled_of(domain).mesh)
        ratios = measures(points) / self._sizes[self._tree.query(points.mean(axis=1))[1]]
        # Conformity adds about as many bisections again.
        depth = np.clip(np.floor(np.log2(ratios)) - 1, 0, points.shape[2]).astype(np.int8)
        return depth[:, None] if anywhere(domain.mesh.comm, depth > 0) else None
