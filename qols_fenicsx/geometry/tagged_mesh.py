"""A mesh with what its keys refer to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh

# By name or number: a tag, several tags, or one of DOLFINx's physical groups.
type Groups = Mapping[Any, Any]


class TaggedMesh:
    """The part of a `Domain` from which keys select."""

    facet_tags: dmesh.MeshTags | None
    cell_tags: dmesh.MeshTags | None
    facet_groups: Groups
    cell_groups: Groups
    is_revolved = False
    _hierarchy: Hierarchy

    @property
    def mesh(self) -> dmesh.Mesh:
        """The DOLFINx mesh."""
        return self._hierarchy.labelled.mesh


def hierarchy_of(domain: TaggedMesh) -> Hierarchy:
    """The inside of a domain."""
    return domain._hierarchy  # noqa: SLF001


def labelled_of(domain: TaggedMesh) -> LabelledMesh:
    """A domain's mesh with its labels."""
    return hierarchy_of(domain).labelled


def weight_of(domain: TaggedMesh) -> Expr | int:
    """The factor of all integrals: 2πr on a body of revolution, and otherwise one."""
    return 2 * np.pi * ufl.SpatialCoordinate(domain.mesh)[0] if domain.is_revolved else 1
