"""Saving fields with their domain, and taking them up again on any number of ranks."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.domains.domain import Domain, carried, follow_mesh, labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.io.storage.container import Arrays, read_file, write_file
from qols_fenicsx.io.storage.elements import described, made
from qols_fenicsx.io.storage.meshes import first_mesh, mesh_arrays, regrown
from qols_fenicsx.io.storage.rows import CellOrder, fill, function_rows, tag_rows, tags_from
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.native import native
from qols_fenicsx.parallel import collectively
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.spaces.cut_space import joints_of
from qols_fenicsx.spaces.lagrange import LagrangeSpace

_ENTITIES = ("facet", "cell")


@dataclass(frozen=True)
class Stored:
    """What a file holds.

    Attributes:
        domain: The domain, with its first mesh and its bisection history.
        fields: The fields, by name.
        indicators: The error indicators.
        history: A record for each level.
        extra: The caller's own record.
    """

    domain: Domain
    fields: dict[str, fem.Function]
    indicators: fem.Function
    history: list[dict]
    extra: dict


def save(
    path: str | os.PathLike[str],
    domain: Domain,
    fields: Mapping[str, fem.Function],
    indicators: fem.Function,
    history: Sequence[dict],
    extra: dict,
) -> Path:
    """Write one file, which replaces any of that name once it is complete.

    Args:
        path: The file. Its folder is made if need be.
        domain: The domain. All its ranks must call this function.
        fields: Functions on its mesh, with any elements.
        indicators: Another such function.
        history: Records that JSON can hold. Those of the first rank are written.
        extra: Another such record.

    Returns:
        The file.
    """
    path, hierarchy = Path(path).expanduser(), follow_mesh(domain)
    labelled, functions = hierarchy.labelled, [*fields.values(), indicators]
    with collectively(labelled.comm):
        for name, function in zip([*fields, "indicators"], functions, strict=True):
            _check(name, function, domain)
    order = CellOrder(labelled)
    arrays = mesh_arrays(hierarchy, order)
    for name, rows in _tag_arrays(domain).items():
        arrays[name] = order.collect(rows)
    for number, function in enumerate(functions):
        arrays[f"functions/{number}"] = order.collect(function_rows(function))
    entries: list[dict] = [
        {"name": f.name, "element": described(f.ufl_element())} for f in functions
    ]
    record: dict[str, Any] = {
        "geometry": described(hierarchy.initial.mesh.ufl_domain().ufl_coordinate_element()),
        "tags": {e: getattr(getattr(domain, f"{e}_tags"), "name", None) for e in _ENTITIES},
        "groups": {entity: list(_groups(domain, entity).items()) for entity in _ENTITIES},
        "fields": list(fields),
        "functions": entries,
        "history": list(history),
        "extra": extra,
    }
    if domain.is_revolved:
        record["revolved"] = True
    for entry, function in zip(entries, functions, strict=True):
        if (joints := joints_of(function)) is not None:
            is_joint = np.isin(np.arange(labelled.names.size), joints.sides)
            arrays["joints"] = order.collect(is_joint.reshape(labelled.names.shape))
            entry["is_cut"] = True
    write_file(path, labelled.comm, arrays, record)
    return path


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Stored:
    """Read a file that `save` wrote, on the ranks of `comm`.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or of a newer format.
    """
    with _naming(path) as file:
        arrays, record = read_file(file, comm)
        first = Domain(first_mesh(comm, arrays, record["geometry"]))
        refinement, order = regrown(follow_mesh(first), arrays)
    domain = carried(first.revolved() if record.get("revolved") else first, refinement)
    for entity in _ENTITIES:
        setattr(domain, f"{entity}_groups", dict(record["groups"][entity]))
        if (name := record["tags"][entity]) is not None:
            rows = (order.deal(arrays[f"{entity}_tags/{part}"]) for part in ("present", "values"))
            tags = tags_from(refinement.fine, *rows)
            tags.name = name
            setattr(domain, f"{entity}_tags", tags)
    return _stored(domain, order, arrays, record)


def resume(path: str | os.PathLike[str], domain: Domain) -> tuple[Refinement, Stored]:
    """Read a file onto a refinement of the domain from which its run started.

    Returns:
        The refinement that leads from `domain` to the stored mesh, and what is stored on that.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, of a newer format, or was made for another domain.
    """
    hierarchy = follow_mesh(domain)
    with _naming(path) as file:
        arrays, record = read_file(file, hierarchy.labelled.comm)
        refinement, order = regrown(hierarchy, arrays)
        fine = carried(domain, refinement)
        tags = _tag_arrays(fine)
        if tags.keys() != {name for name in arrays if "_tags/" in name} or not all(
            order.agrees(rows, arrays[name]) for name, rows in tags.items()
        ):
            raise ValueError("it was made for another domain: the tags differ")
        if any(_groups(fine, e) != dict(record["groups"][e]) for e in _ENTITIES):
            raise ValueError("it was made for another domain: the groups differ")
    return refinement, _stored(fine, order, arrays, record)


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[Path]:
    try:
        yield Path(path).expanduser()
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from None


def _check(name: object, function: object, domain: Domain) -> None:
    if not isinstance(name, str) or not isinstance(function, fem.Function):
        raise TypeError(f"The field {name!r} must be a Function with a string as its name.")
    if native(function.function_space.mesh) is not native(domain.mesh):
        raise ValueError(f"The field {name!r} is not on the domain's mesh.")
    if function.x.array.dtype != np.float64:
        raise ValueError(f"The field {name!r} is {function.x.array.dtype}; float64 is needed.")


def _tag_arrays(domain: Domain) -> Arrays:
    arrays: Arrays = {}
    for entity in _ENTITIES:
        if (tags := getattr(domain, f"{entity}_tags")) is not None:
            present, values = tag_rows(labelled_of(domain), tags)
            arrays |= {f"{entity}_tags/present": present, f"{entity}_tags/values": values}
    return arrays


def _groups(domain: Domain, entity: str) -> dict:
    """The groups as JSON gives them back."""
    groups = getattr(domain, f"{entity}_groups")
    return {key: np.asarray(tags).tolist() for key, tags in groups.items()}


def _stored(domain: Domain, order: CellOrder, arrays: Arrays, record: dict[str, Any]) -> Stored:
    functions, labelled = [], labelled_of(domain)
    for number, entry in enumerate(record["functions"]):
        element = made(entry["element"], domain.mesh.basix_cell())
        if entry.get("is_cut"):
            joints = Part(np.flatnonzero(order.deal(arrays["joints"])), ufl.zero(), True)
            frames = Frames(labelled, BoundaryField(domain.mesh, (joints,)))
            space = LagrangeSpace(frames, element.embedded_superdegree, ()).space
        else:
            space = labelled.space(element)
        functions.append(fem.Function(space, name=entry["name"]))
        fill(functions[-1], order.deal(arrays[f"functions/{number}"]))
    fields = dict(zip(record["fields"], functions[:-1], strict=True))
    return Stored(domain, fields, functions[-1], record["history"], record["extra"])
