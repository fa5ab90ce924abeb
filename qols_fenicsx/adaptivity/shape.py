"""The warning that a mesh's flat facets cost more than the accuracy asked for."""

import warnings
from functools import cached_property

from qols_fenicsx.adaptivity.judging import Verdict
from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.mesh.faceting import faceting_error


class ShapeCheck:
    """Warns once, as soon as a level shows which relative accuracy the run is after."""

    def __init__(self, domain: Domain):
        self._domain, self._has_warned = domain, False

    @cached_property
    def _error(self) -> float:
        return faceting_error(labelled_of(self._domain), self._domain.cell_tags)

    def __call__(self, verdict: Verdict) -> None:
        """Warn the caller of `adapt`, if need be."""
        if self._has_warned or not verdict.size or not 0 <= verdict.allowed < verdict.size:
            return
        if verdict.allowed < self._error * verdict.size:
            self._has_warned = True
            warnings.warn(
                f"The mesh looks like a faceted curve, whose flat facets cost about "
                f"{self._error:.0e} in relative accuracy. That is more than was asked for, and no "
                "error bound counts it, since refinement keeps the facets. Use curved cells: give "
                "read_mesh the CAD file, or a Gmsh mesh of order 2 or more.",
                RuntimeWarning,
                stacklevel=3,
            )
