"""A mesh with its tags, group names and bisection history."""

import copy
from pathlib import Path

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from qols_fenicsx.geometry import summary
from qols_fenicsx.geometry.cad_model import CadModel
from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.geometry.keys import Key, Material, OuterFaces, is_material
from qols_fenicsx.geometry.nearest_tag import nearest_tag
from qols_fenicsx.geometry.selection import select_cells, select_sides
from qols_fenicsx.geometry.tag_sizes import TagSizes, cell_sizes, side_sizes
from qols_fenicsx.geometry.tagged_mesh import (
    Groups,
    TaggedMesh,
    hierarchy_of,
    labelled_of,
    weight_of,
)
from qols_fenicsx.mesh.curved_cells import map_element, with_nodes
from qols_fenicsx.mesh.faceting_error import faceting_error
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.mesh.validation import check_curved_cells, check_mesh, check_tags, straightened
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.plot.screen import Destination
from qols_fenicsx.plot.tags import plot_tags
from qols_fenicsx.quadrature.integrals import GEOMETRY_DEGREE, cell_integrals, side_integrals

# However poor a shape is, loads that miss their balance by this share are a mistake.
_MOST_IMBALANCE = 0.02


class Domain(TaggedMesh):
    """A triangle or tetrahedron mesh that can be refined by newest-vertex bisection.

    Printing it lists its keys with their sizes and places, and does not communicate.

    Args:
        mesh: A conforming DOLFINx mesh, partitioned in any way. Curved cells keep their shape
            through every refinement. Triangles with three coordinates and a constant z are
            copied to a mesh with two.
        facet_tags: Tags by which boundary conditions may be keyed.
        cell_tags: Tags by which coefficients may be keyed.
        facet_groups: The tag, or tags, that a name or group number stands for. The
            `physical_groups` of `dolfinx.io.gmsh` will do.
        cell_groups: The same for cells.
        curved: If false, curved cells are straightened. `domain.mesh` is then a new mesh.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        facet_tags: dmesh.MeshTags | None = None,
        cell_tags: dmesh.MeshTags | None = None,
        *,
        facet_groups: Groups | None = None,
        cell_groups: Groups | None = None,
        curved: bool = True,
    ):
        check_mesh(mesh)
        dim = mesh.topology.dim
        check_tags("facet_tags", facet_tags, mesh, dim - 1)
        check_tags("cell_tags", cell_tags, mesh, dim)
        self.facet_tags, self.cell_tags = facet_tags, cell_tags
        self.facet_groups, self.cell_groups = _of(dim - 1, facet_groups), _of(dim, cell_groups)
        if mesh.geometry.dim > dim:
            mesh = with_nodes(mesh, mesh.geometry.x[:, :dim])
        labelled = LabelledMesh.initial(mesh)
        if curved:
            check_curved_cells(mesh)
        elif labelled.is_curved:
            refinement = straightened(labelled)
            _carry_tags(self, refinement)
            labelled = refinement.fine
        self._hierarchy = Hierarchy.starting_at(labelled)
        self._tag_sizes = _counted(self)
        self._gap: Gap | None = None

    def __repr__(self) -> str:
        return summary.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary())

    @property
    def length_scale(self) -> float:
        """Half the longest side of the bounding box: the default length in the norms."""
        return self._hierarchy.length_scale

    def refined(self, times: int = 1, cells: npt.ArrayLike | None = None) -> "Domain":
        """A new domain in which every cell is bisected, in `times` rounds.

        Args:
            times: The number of rounds. In `d` dimensions, `d` rounds halve the mesh size.
            cells: Bisect only these cells, given by local index, and their descendants.
                Others are bisected as far as conformity requires.
        """
        return carried(self, follow_mesh(self).bisected(times, cells))

    def face_at(self, point: npt.ArrayLike) -> int:
        """The tag of the tagged facet nearest to a point, or the least of several. Collective."""
        return nearest_tag(
            labelled_of(self), _required(self.facet_tags, "facet"), point, self.length_scale
        )

    def solid_at(self, point: npt.ArrayLike) -> int:
        """The tag of the tagged cell nearest to a point, or the least of several. Collective."""
        return nearest_tag(
            labelled_of(self), _required(self.cell_tags, "cell"), point, self.length_scale
        )

    def faces_of(self, material: Material) -> Key:
        """The key of a material's faces on the boundary, without those that touch another."""
        if not is_material(material):
            raise TypeError(f"faces_of needs the tag or the name of a material, not {material!r}.")
        return OuterFaces(material)

    def revolved(self) -> "Domain":
        """The body of revolution whose half section this is, with x the radius and y the axis.

        Areas, volumes, totals, means and forces are then those of the whole body. Collective.
        """
        labelled = follow_mesh(self).labelled
        if labelled.dim != 2:
            raise ValueError("Only a plane domain can be revolved, and this one is a solid.")
        if (
            least := -largest(labelled.comm, -self.mesh.geometry.x[:, 0])
        ) < -1e-9 * self.length_scale:
            raise ValueError(
                f"revolved: x is the radius, but the domain reaches to x = {least:.6g}. Give half "
                "of the section, on the right of the y axis."
            )
        body = copy.copy(self)
        body.is_revolved = True
        return body

    def area(self, key: Key) -> float:
        """The area, or in 2D the length, of the facets that a key selects. Collective."""
        labelled, sides = labelled_of(self), select_sides(self, "area", key)
        if self.is_revolved:
            areas = side_integrals(labelled, weight_of(self), sides, GEOMETRY_DEGREE)
        else:
            areas = side_sizes(labelled, sides)
        return total(labelled.comm, areas * np.where(np.isin(sides, labelled.boundary), 1, 0.5))

    def volume(self, key: Material | None = None) -> float:
        """The volume, or in 2D the area, of a material or else of the domain. Collective."""
        labelled = labelled_of(self)
        cells = np.arange(len(labelled.names)) if key is None else select_cells(self, "volume", key)
        if self.is_revolved:
            volumes = cell_integrals(labelled, weight_of(self), GEOMETRY_DEGREE)[cells]
            return total(labelled.comm, volumes)
        return total(labelled.comm, cell_sizes(labelled, cells))

    def plot(self, path: Destination = None) -> Path | None:
        """Draw the tagged facets and cells, each with the keys that select it. Collective.

        Args:
            path: A PNG file to write. Without it the picture appears in the notebook, or in a
                window.

        Returns:
            The file that was written, if any.
        """
        facets, cells = _counted(self)
        captions = (
            summary.captions(facets, self.facet_groups) if facets else {},
            summary.captions(cells, self.cell_groups) if cells else {},
        )
        return plot_tags(labelled_of(self), _tags_of(self), captions, path)

    def _summary(self) -> tuple[str, list[summary.Table]]:
        labelled, order = self._hierarchy.labelled, map_element(self.mesh).degree
        cells = f"{labelled.num_cells:,} {('triangles', 'tetrahedra')[labelled.dim - 2]}"
        headline = f"Domain of {cells}" + (f", curved to order {order}" if order > 1 else "")
        if self.is_revolved:
            headline += "; revolved about the y axis, with the sizes of its section below"
        # Measuring anew would communicate, and one rank may be printing alone.
        has_sizes = np.array_equal(self.mesh.geometry.x, self._hierarchy.coordinates)
        if not has_sizes:
            headline += "; moved since its sizes were measured"
        tables, kinds = [], self._gap.model.kinds if self._gap else {}
        for entity, tags, groups, sizes_of_tags in (
            ("facet", self.facet_tags, self.facet_groups, self._tag_sizes[0]),
            ("cell", self.cell_tags, self.cell_groups, self._tag_sizes[1]),
        ):
            if sizes_of_tags and sizes_of_tags.tags is tags:
                tables.append(summary.table(sizes_of_tags, groups, has_sizes, kinds))
            elif tags is None:
                headline += f"; no {entity} tags"
            else:
                headline += f"; {entity} tags replaced since they were counted"
        return headline, tables


def gap_of(domain: Domain) -> Gap | None:
    """The gap between a domain's mesh and the CAD model that it was made from, if it was."""
    return domain._gap  # noqa: SLF001


def model_of(domain: Domain) -> CadModel[Domain] | None:
    """That model."""
    return None if (gap := gap_of(domain)) is None else gap.model


def attach_model(domain: Domain, model: CadModel[Domain]) -> None:
    """Record the model of a domain's first mesh."""
    _set_gap(domain, Gap.on_first_mesh(labelled_of(domain), model))


def shape_error(domain: Domain) -> float:
    """Estimate the relative error that the mesh's shape causes in a result. Collective."""
    # The flow through a pipe goes with the square of its cross-section.
    return 2 * faceting_error(labelled_of(domain), domain.cell_tags)


def shape_tolerance(domain: Domain) -> float:
    """By what share loads that balance on the true shape may miss that on the mesh. Collective."""
    if (gap := gap_of(domain)) is None:
        return min(shape_error(domain), _MOST_IMBALANCE)
    return min(gap.relative_size, _MOST_IMBALANCE)


def follow_mesh(domain: Domain) -> Hierarchy:
    """The inside of a domain, made anew if its mesh was moved. That then is a first mesh."""
    if hierarchy_of(domain).has_moved():
        gap, before = gap_of(domain), hierarchy_of(domain).coordinates
        check_mesh(domain.mesh)
        check_curved_cells(domain.mesh)
        _place(domain, Hierarchy.starting_at(LabelledMesh.initial(domain.mesh)), _counted(domain))
        _set_gap(domain, gap and gap.moved(labelled_of(domain), before))
    return hierarchy_of(domain)


def carried(domain: Domain, refinement: Refinement) -> Domain:
    """The same domain on a finer mesh."""
    fine = copy.copy(domain)
    _carry_tags(fine, refinement)
    known = domain._tag_sizes  # noqa: SLF001
    tag_sizes = [
        sizes.refined(refinement.fine, new)
        if sizes and sizes.tags is old
        else new and TagSizes.of(refinement.fine, new)
        for sizes, old, new in zip(known, _tags_of(domain), _tags_of(fine), strict=True)
    ]
    _place(fine, hierarchy_of(domain).refined(refinement), tag_sizes)
    _set_gap(fine, (gap := gap_of(domain)) and gap.refined(refinement))
    return fine


def remeshed(domain: Domain, points: npt.ArrayLike, sizes: npt.ArrayLike, order: int) -> Domain:
    """Another first mesh of a domain's CAD model, in the same place. See `CadModel.remesh`."""
    gap = gap_of(domain)
    assert gap is not None
    new, dim = gap.model.remesh(points, sizes, order), labelled_of(domain).dim
    x = new.mesh.geometry.x[:, :dim]
    x[:] = x @ gap.placement[:dim, :dim].T + gap.placement[:dim, dim]
    new.facet_groups, new.cell_groups = domain.facet_groups, domain.cell_groups
    new.is_revolved = domain.is_revolved
    follow_mesh(new)
    return new


def _set_gap(domain: Domain, gap: Gap | None) -> None:
    domain._gap = gap  # noqa: SLF001


def _required(tags: dmesh.MeshTags | None, entity: str) -> dmesh.MeshTags:
    if tags is None:
        raise ValueError(f"The domain has no {entity} tags to choose from.")
    return tags


def _place(domain: Domain, hierarchy: Hierarchy, tag_sizes: list[TagSizes | None]) -> None:
    domain._hierarchy, domain._tag_sizes = hierarchy, tag_sizes  # noqa: SLF001


def _counted(domain: Domain) -> list[TagSizes | None]:
    """The censuses of the facet tags and of the cell tags."""
    return [tags and TagSizes.of(labelled_of(domain), tags) for tags in _tags_of(domain)]


def _tags_of(domain: Domain) -> tuple[dmesh.MeshTags | None, dmesh.MeshTags | None]:
    return domain.facet_tags, domain.cell_tags


def _carry_tags(domain: Domain, refinement: Refinement) -> None:
    mesh, dim = refinement.fine.mesh, refinement.fine.dim
    if (tags := domain.facet_tags) is not None:
        facets, values = refinement.facet_values(tags.indices, tags.values)
        domain.facet_tags = dmesh.meshtags(mesh, dim - 1, facets, values)
        domain.facet_tags.name = tags.name
    if (tags := domain.cell_tags) is not None:
        tagged, values = map(refinement.cell_values, refinement.coarse.cell_values(tags))
        domain.cell_tags = dmesh.meshtags(mesh, dim, np.flatnonzero(tagged), values[tagged])
        domain.cell_tags.name = tags.name


def _of(dim: int, groups: Groups | None) -> dict:
    """The groups as tags. A physical group is a pair (dim, tag), and may be of other entities."""
    return {
        key: getattr(group, "tag", group)
        for key, group in (groups or {}).items()
        if getattr(group, "dim", dim) == dim
    }
