"""A parser of Salome's MED files, which are HDF5.

meshio's fails on a family without groups, which Gmsh writes.
"""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from qols_fenicsx.io.formats.hdf5 import entries, numbers, opened
from qols_fenicsx.io.formats.limits import check_members
from qols_fenicsx.io.formats.records import (
    Elements,
    MeshFile,
    decoded,
    joined,
    plural,
    require_simplices,
)

# The dimension and the number of nodes of each type of element.
_SIMPLICES = {
    **{"PO1": (0, 1), "SE2": (1, 2), "SE3": (1, 3)},
    **{"TR3": (2, 3), "TR6": (2, 6), "TE4": (3, 4), "T10": (3, 10)},
}
_NAME_LENGTH = 80


def read_med(path: Path) -> MeshFile:
    """Parse a MED file, or raise a ValueError that says what is wrong with it."""
    with opened(path, "it") as root:
        name, mesh = _only(root["ENS_MAA"], "meshes")
        step = mesh if "NOE" in mesh else _only(mesh, "time steps")[1]
        require_simplices(plural(kind) for kind in step["MAI"] if kind not in _SIMPLICES)
        if any(item.attrs.get("REP", 0) > 0 for item in (mesh, step["NOE/COO"])):
            raise ValueError("its coordinates are cylindrical or spherical, but must be Cartesian")
        # Arrays are stored by column.
        points = numbers(step["NOE/COO"]).reshape(int(mesh.attrs["ESP"]), -1).T
        blocks = []
        for kind, entry in step["MAI"].items():
            dim, size = _SIMPLICES[kind]
            cells = numbers(entry["NOD"]).reshape(size, -1).T - 1
            blocks.append((Elements.of(dim, cells), _families(entry, len(cells))))
        file = MeshFile(points.astype(np.float64), [block for block, _ in blocks])

        families = mesh.get("FAS") or root.get(f"FAS/{name}") or {}
        groups, parts = _groups(families.get("ELEME", {})), [block for block, _ in blocks]
        members = zip(*(_members(own, groups) for _, own in blocks), strict=True)
        file.add_groups(
            (name, [block.grouped(0, own) for block, own in zip(parts, rows, strict=True)])
            for name, rows in zip(groups, members, strict=False)
        )
        groups = _groups(families.get("NOEUD", {}))
        nodes = _members(_families(step["NOE"], len(points)), groups)
        file.node_sets = dict(zip(groups, nodes, strict=True))
    return file


def _only(group: h5py.Group, what: str) -> tuple[str, h5py.Group]:
    if len(group) != 1:
        raise ValueError(f"it holds {len(group)} {what}. Write one to a file of its own")
    return next(iter(group.items()))


def _families(entry: h5py.Group, count: int) -> np.ndarray:
    families = numbers(entry["FAM"]) if "FAM" in entry else np.zeros(count)
    if len(families) != count:
        raise ValueError(f"it has {len(families)} family numbers for the {count} of {entry.name}")
    return families


def _members(families: np.ndarray, groups: dict[str, list[int]]) -> Iterator[np.ndarray]:
    """The rows that are in each group, given the family of each row."""
    order = np.argsort(families, kind="stable")
    ordered, total = families[order], 0
    for own in groups.values():
        starts, ends = (np.searchsorted(ordered, own, side) for side in ("left", "right"))
        total += int((ends - starts).sum())
        check_members(total, len(families))
        yield np.sort(joined(order[start:end] for start, end in zip(starts, ends, strict=True)))


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """The families that make up each group, by name in alphabetical order."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        # MED 2 stores the names as one text, and later versions as a row for each.
        text = entries(family["GRO/NOM"]).tobytes() if "GRO" in family else b""
        for start in range(0, len(text), _NAME_LENGTH):
            if name := decoded(text[start : start + _NAME_LENGTH].partition(b"\0")[0]).strip():
                groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
