"""A parser of Salome's MED files, which are HDF5.

meshio's fails on a family without groups, which Gmsh writes.
"""

from pathlib import Path

import h5py
import numpy as np

from qols_fenicsx.formats.hdf5 import numbers, opened
from qols_fenicsx.formats.records import Elements, MeshFile, decoded, plural, require_simplices

# The dimension and the number of nodes of each type of element.
_SIMPLICES = {
    **{"PO1": (0, 1), "SE2": (1, 2), "SE3": (1, 3)},
    **{"TR3": (2, 3), "TR6": (2, 6), "TE4": (3, 4), "T10": (3, 10)},
}


def read_med(path: Path) -> MeshFile:
    """Parse a MED file, or raise a ValueError that says what is wrong with it."""
    with opened(path, "it") as root:
        name, mesh = _only(root["ENS_MAA"], "meshes")
        step = mesh if "NOE" in mesh else _only(mesh, "time steps")[1]
        require_simplices(plural(kind) for kind in step["MAI"] if kind not in _SIMPLICES)
        # Arrays are stored by column.
        points = numbers(step["NOE/COO"]).reshape(int(mesh.attrs["ESP"]), -1).T
        blocks = []
        for kind, entry in step["MAI"].items():
            dim, size = _SIMPLICES[kind]
            nodes = numbers(entry["NOD"]).reshape(size, -1).T - 1
            blocks.append((Elements.of(dim, nodes), _families(entry, len(nodes))))
        file = MeshFile(points.astype(np.float64), [block for block, _ in blocks])

        families = mesh.get("FAS") or root.get(f"FAS/{name}") or {}
        for group, members in _groups(families.get("ELEME", {})).items():
            file.add_group(group, [block.grouped(0, np.isin(f, members)) for block, f in blocks])
        for group, members in _groups(families.get("NOEUD", {})).items():
            is_member = np.isin(_families(step["NOE"], len(points)), members)
            file.node_sets[group] = np.flatnonzero(is_member)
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


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """The families that make up each group, by name in alphabetical order."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for letters in family["GRO/NOM"][()] if "GRO" in family else ():
            name = decoded(letters.tobytes().partition(b"\0")[0]).strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return dict(sorted(groups.items()))
