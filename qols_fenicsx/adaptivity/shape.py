"""The warning that a mesh's shape costs more than the accuracy asked for."""

import warnings
from functools import cached_property

from qols_fenicsx.adaptivity.judging import Verdict
from qols_fenicsx.domains.domain import Domain, labelled_of, shape_error

_STRAIGHT = (
    "The mesh looks like a faceted curve, whose flat facets cost about {:.0e} in relative "
    "accuracy. That is more than was asked for, and no error bound counts it, since refinement "
    "keeps the facets. Use curved cells: give read_mesh the CAD file, or a Gmsh mesh of order 2 "
    "or more."
)
_CURVED = (
    "The curved cells meet at slight kinks, so they miss the smooth surface. That may cost {:.0e} "
    "in relative accuracy, which is more than was asked for. No error bound counts it, since "
    "refinement keeps the shape. Mesh the part with a higher order, or a smaller size."
)


class ShapeCheck:
    """Warns once, as soon as a level shows which relative accuracy the run is after."""

    def __init__(self, domain: Domain):
        self._domain, self._has_warned = domain, False

    @cached_property
    def _error(self) -> float:
        return shape_error(self._domain)

    def __call__(self, verdict: Verdict) -> None:
        """Warn the caller of `adapt`, if need be."""
        if self._has_warned or not verdict.size or not 0 <= verdict.allowed < verdict.size:
            return
        if verdict.allowed < self._error * verdict.size:
            self._has_warned = True
            text = _CURVED if labelled_of(self._domain).is_curved else _STRAIGHT
            warnings.warn(text.format(self._error), RuntimeWarning, stacklevel=3)
