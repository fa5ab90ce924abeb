"""The cells and facets that a user's key stands for: a tag, a group name or a predicate."""

import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.geometry.keys import Key, Material, OuterFaces, Union, is_material
from qols_fenicsx.geometry.tagged_mesh import Groups, TaggedMesh, labelled_of
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.parallel import anywhere, collectively, gathered
from qols_fenicsx.quadrature.frames import Shared


def select_cells(domain: TaggedMesh, keyword: str, key: Material) -> np.ndarray:
    """The owned cells with this tag or group name."""
    if isinstance(key, Union):
        return np.unique(np.concatenate([select_cells(domain, keyword, k) for k in key.keys]))
    cells = _tagged(domain, keyword, "cell", key, domain.cell_tags, domain.cell_groups)
    return cells[cells < len(labelled_of(domain).names)]


def select_sides(domain: TaggedMesh, keyword: str, key: Key) -> np.ndarray:
    """This rank's sides of the facets with this tag or name, interior ones included.

    A predicate selects the boundary facets whose vertices all pass it.
    """
    labelled = labelled_of(domain)
    if isinstance(key, Union):
        sides = np.unique(np.concatenate([select_sides(domain, keyword, k) for k in key.keys]))
    elif isinstance(key, OuterFaces):
        cells = select_cells(domain, keyword, key.material)
        sides = labelled.boundary[np.isin(labelled.cells_of(labelled.boundary), cells)]
    elif callable(key):
        points = labelled.side_points(labelled.boundary)
        passed = np.zeros(points.shape[:2], dtype=bool)
        with collectively(labelled.comm):
            if len(points):
                answer = np.asarray(key(points.reshape(-1, 3).T.copy()))
                if answer.shape not in ((), (passed.size,)):
                    raise ValueError(
                        f"{keyword}: {describe(key)} must return one truth value per point, "
                        f"but gave the shape {answer.shape} for {passed.size} points."
                    )
                passed.ravel()[:] = answer
        sides = labelled.boundary[passed.all(axis=1)]
    else:
        facets = _tagged(domain, keyword, "facet", key, domain.facet_tags, domain.facet_groups)
        sides = labelled.sides_of(facets)
    if not anywhere(labelled.comm, len(sides) > 0):
        raise ValueError(f"{keyword}: {describe(key)} selects no boundary facet.")
    return sides


def select_interface(
    domain: TaggedMesh, keyword: str, pair: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's sides of the facets between two materials: those in the one, and in the other."""
    if len(pair) != 2 or not all(map(is_material, pair)):
        raise TypeError(f"{keyword}: a pair of materials has two tags or names, not {pair!r}.")
    labelled = labelled_of(domain)
    inside = np.zeros((*labelled.names.shape, 2), dtype=bool)
    for i, key in enumerate(pair):
        inside[select_cells(domain, keyword, key), :, i] = True
    if anywhere(labelled.comm, inside.all(axis=2)):
        raise ValueError(
            f"{keyword}: {describe(pair)} share cells. A pair needs two different materials."
        )
    sides = np.flatnonzero(inside.any(axis=2))
    inside = inside.reshape(-1, 2)[sides]
    across = Shared(labelled.comm, bisection_rule.name_of(labelled.side_vertices(sides)))
    is_between = across(1.0 * inside).all(axis=1)
    if not anywhere(labelled.comm, is_between):
        raise ValueError(f"{keyword}: {describe(pair)} share no facet.")
    return sides[is_between & inside[:, 0]], sides[is_between & inside[:, 1]]


def describe(key: Key | tuple | np.integer) -> str:
    """A tag, name, predicate or pair of materials as error messages call it."""
    if isinstance(key, tuple):
        return "the materials " + " and ".join(
            repr(k) if isinstance(k, str) else str(k) for k in key
        )
    if isinstance(key, (Union, OuterFaces)):
        return repr(key)
    if callable(key):
        return f"the predicate {getattr(key, '__name__', key)}"
    return f"the group {key!r}" if isinstance(key, str) else f"the tag {key}"


def describe_cells(domain: TaggedMesh, chosen: np.ndarray) -> str:
    """The materials of some owned cells, as error messages call them."""
    if domain.cell_tags is None:
        return "any cell"
    tagged, values = labelled_of(domain).cell_values(domain.cell_tags)
    if not (tags := _distinct(domain, values[chosen & tagged])):
        return "the cells without a tag"
    groups = [k for k, v in domain.cell_groups.items() if np.isin(v, tags).any()]
    names = [name for name in groups if isinstance(name, str)]
    return f"the cells with the tags {tags}" + (f", in the groups {names}" if names else "")


def _distinct(domain: TaggedMesh, values: np.ndarray) -> list[int]:
    return sorted(set().union(*gathered(domain.mesh.comm, np.unique(values).tolist())))


def _tagged(
    domain: TaggedMesh,
    keyword: str,
    entity: str,
    key: int | str,
    tags: dmesh.MeshTags | None,
    groups: Groups,
) -> np.ndarray:
    known = _distinct(domain, np.empty(0) if tags is None else tags.values)
    if tags is None or (key not in groups and key not in known):
        numbers = sorted({*known, *(k for k in groups if not isinstance(k, str))})
        names = sorted(k for k in groups if isinstance(k, str))
        raise ValueError(
            f"{keyword}: the mesh has no {entity} group or tag {key!r}. "
            f"Its {entity} tags are {numbers or 'none'}, and its names {names or 'none'}."
        )
    return tags.indices[np.isin(tags.values, groups.get(key, key))]
