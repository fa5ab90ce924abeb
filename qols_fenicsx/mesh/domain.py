"""A mesh with its tags, group names and bisection history."""

import copy
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.pieces import find_pieces
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.mesh.validation import check_mesh, check_tags, straightened
from qols_fenicsx.parallel import anywhere, collectively

Groups = Mapping[str | int, int | Sequence[int]]
Selector = int | str | Callable[[np.ndarray], np.ndarray]


class Domain:
    """A triangle or tetrahedron mesh that can be refined by newest-vertex bisection.

    Args:
        mesh: A conforming DOLFINx mesh, partitioned in any way.
        facet_tags: Tags by which boundary conditions may be keyed.
        cell_tags: Tags by which coefficients may be keyed.
        facet_groups: The tag, or tags, that a name or group number stands for.
        cell_groups: The same for cells.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        facet_tags: dmesh.MeshTags | None = None,
        cell_tags: dmesh.MeshTags | None = None,
        *,
        facet_groups: Groups | None = None,
        cell_groups: Groups | None = None,
    ):
        check_mesh(mesh)
        check_tags("facet_tags", facet_tags, mesh, mesh.topology.dim - 1)
        check_tags("cell_tags", cell_tags, mesh, mesh.topology.dim)
        self.facet_tags, self.cell_tags = facet_tags, cell_tags
        self.facet_groups, self.cell_groups = dict(facet_groups or {}), dict(cell_groups or {})
        self._labelled = LabelledMesh.initial(mesh)
        self._pieces = find_pieces(self._labelled)
        if mesh.geometry.cmaps[0].degree > 1:
            self._follow(straightened(self._labelled))
        self._initial = self._labelled

        x = self.mesh.geometry.x
        low, high = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
        mesh.comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
        mesh.comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
        self._length_scale = float(np.max(high - low)) / 2

    @property
    def mesh(self) -> dmesh.Mesh:
        """The DOLFINx mesh."""
        return self._labelled.mesh

    def refined(self, times: int = 1, cells: npt.ArrayLike | None = None) -> "Domain":
        """A new domain in which every cell is bisected, in `times` rounds.

        Args:
            times: The number of rounds. In `d` dimensions, `d` rounds halve the mesh size.
            cells: Bisect only these cells, given by local index, and their descendants.
                Others are bisected as far as conformity requires.
        """
        return self._refined(self._rounds(times, cells))

    def _rounds(self, times: int, cells: npt.ArrayLike | None) -> Refinement:
        bisection = Bisection(self._labelled)
        with collectively(self.mesh.comm):
            if not isinstance(times, int | np.integer) or not 0 <= times <= 50:
                raise ValueError(f"times must be a whole number from 0 to 50, not {times!r}.")
            if cells is not None:
                chosen = np.asarray(cells)
                count = len(self.mesh.geometry.dofmaps[0])
                if chosen.size and (
                    chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= count
                ):
                    raise ValueError(f"cells must be local cell indices, below {count}.")
        if cells is None:
            for _ in range(times):
                bisection.bisect(1)
        else:
            bisection.bisect(times * np.isin(np.arange(bisection.size), chosen)[:, None])
        return bisection.finish()[1]

    def _refined(self, refinement: Refinement) -> "Domain":
        domain = copy.copy(self)
        domain._follow(refinement)
        return domain

    def _follow(self, refinement: Refinement) -> None:
        """Move to the finer mesh, with the tags."""
        mesh, dim = refinement.fine.mesh, refinement.fine.dim
        if (tags := self.facet_tags) is not None:
            facets, values = refinement.facet_values(tags.indices, tags.values)
            self.facet_tags = dmesh.meshtags(mesh, dim - 1, facets, values)
            self.facet_tags.name = tags.name
        if (tags := self.cell_tags) is not None:
            tagged, values = map(refinement.cell_values, self._cell_values(tags))
            self.cell_tags = dmesh.meshtags(mesh, dim, np.flatnonzero(tagged), values[tagged])
            self.cell_tags.name = tags.name
        self._pieces = refinement.cell_values(self._pieces)
        self._labelled = refinement.fine

    def _cell_values(self, tags: dmesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
        """Whether each owned cell is tagged, and with what."""
        size = len(self._labelled.names)
        tagged, values = np.zeros(size, dtype=bool), np.zeros(size, dtype=tags.values.dtype)
        owned = tags.indices < size
        tagged[tags.indices[owned]], values[tags.indices[owned]] = True, tags.values[owned]
        return tagged, values

    def _select_cells(self, keyword: str, key: int | str) -> np.ndarray:
        """The owned cells with this tag or group name."""
        cells = self._tagged(keyword, "cell", key, self.cell_tags, self.cell_groups)
        return cells[cells < len(self._labelled.names)]

    def _describe_cells(self, chosen: np.ndarray) -> str:
        """The materials of some owned cells, as error messages call them."""
        if self.cell_tags is None:
            return "any cell"
        tagged, values = self._cell_values(self.cell_tags)
        tags = sorted(set(self.mesh.comm.allreduce(np.unique(values[chosen & tagged]).tolist())))
        groups = [k for k, v in self.cell_groups.items() if np.isin(v, tags).any()]
        names = [name for name in groups if isinstance(name, str)]
        if not tags:
            return "the cells without a tag"
        return f"the cells with the tags {tags}" + (f", in the groups {names}" if names else "")

    def _select_boundary(self, keyword: str, key: Selector) -> np.ndarray:
        """This rank's boundary facets with this tag or name, or whose vertices all pass a test."""
        comm, boundary = self.mesh.comm, self._labelled.boundary
        if callable(key):
            points = self._labelled.facet_points(boundary)
            passed = np.zeros(points.shape[:2], dtype=bool)
            with collectively(comm):
                if len(boundary):
                    answer = np.asarray(key(points.reshape(-1, 3).T.copy()))
                    if answer.shape not in ((), (passed.size,)):
                        raise ValueError(
                            f"{keyword}: {describe(key)} must return one truth value per point, "
                            f"but gave the shape {answer.shape} for {passed.size} points."
                        )
                    passed.ravel()[:] = answer
            facets = boundary[passed.all(axis=1)]
        else:
            tagged = self._tagged(keyword, "facet", key, self.facet_tags, self.facet_groups)
            facets = np.intersect1d(tagged, boundary)
        if not anywhere(comm, len(facets) > 0):
            raise ValueError(f"{keyword}: {describe(key)} selects no boundary facet.")
        return facets

    def _tagged(
        self, keyword: str, entity: str, key: int | str, tags: dmesh.MeshTags | None, groups: Groups
    ) -> np.ndarray:
        local = [] if tags is None else np.unique(tags.values).tolist()
        known = {value for values in self.mesh.comm.allgather(local) for value in values}
        if tags is None or (key not in groups and key not in known):
            numbers = sorted(known | {k for k in groups if not isinstance(k, str)})
            names = sorted(k for k in groups if isinstance(k, str))
            raise ValueError(
                f"{keyword}: the mesh has no {entity} group or tag {key!r}. "
                f"Its {entity} tags are {numbers or 'none'}, and its names {names or 'none'}."
            )
        return tags.indices[np.isin(tags.values, groups.get(key, key))]


def describe(key: Selector) -> str:
    """A tag, name or predicate as error messages call it."""
    if callable(key):
        return f"the predicate {getattr(key, '__name__', key)}"
    return f"the group {key!r}" if isinstance(key, str) else f"the tag {key}"
