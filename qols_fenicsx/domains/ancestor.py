"""An earlier mesh of a domain, and the way from it to the present one."""

import copy
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from qols_fenicsx.domains.domain import Domain, hierarchy_of
from qols_fenicsx.domains.remeshing import Remeshing, TiedToMeshError
from qols_fenicsx.geometry.keys import Key
from qols_fenicsx.geometry.selection import describe, select_sides
from qols_fenicsx.mesh.refinement import Refinement


@dataclass(frozen=True, eq=False)
class Ancestor:
    """A domain as it was, before any later refinement or move of its mesh.

    Attributes:
        domain: That domain.
        steps: The way from there. Refinements that follow each other are joined.
    """

    domain: Domain
    steps: tuple[Refinement | Remeshing, ...] = ()

    @classmethod
    def at(cls, domain: Domain) -> Self:
        """The domain as it is now."""
        return cls(copy.copy(domain))

    def refined(self, step: Refinement | Remeshing) -> "Ancestor":
        """The same, seen from the next mesh."""
        last = self.steps[-1] if self.steps else None
        if isinstance(step, Refinement) and isinstance(last, Refinement):
            return Ancestor(self.domain, (*self.steps[:-1], step.after(last)))
        return Ancestor(self.domain, (*self.steps, step))

    def sides(self, keyword: str, key: Key) -> np.ndarray:
        """This rank's sides, on the present mesh, of the facets that a key selects on this one."""
        with hierarchy_of(self.domain).unmoved():
            sides = select_sides(self.domain, keyword, key)
        for step in self.steps:
            try:
                sides = step.side_values(sides, np.zeros_like(sides))[0]
            except TiedToMeshError:
                assert isinstance(step, Remeshing)
                warnings.warn(
                    f"{keyword}: {describe(key)} selects only a part of a face, and adapt has "
                    "meshed the model again. So it selects on that mesh, and not on the first.",
                    RuntimeWarning,
                    stacklevel=2,
                )
                sides = select_sides(step.domain, keyword, key)
        return sides
