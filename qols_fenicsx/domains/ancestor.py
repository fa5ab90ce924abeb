"""An earlier mesh of a domain, and the way from it to the present one."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from qols_fenicsx.domains.domain import Domain, hierarchy_of
from qols_fenicsx.domains.selection import Key, select_sides
from qols_fenicsx.mesh.refinement import Refinement


@dataclass(frozen=True, eq=False)
class Ancestor:
    """A domain as it was, before any later refinement or move of its mesh.

    Attributes:
        domain: That domain.
        refinement: All refinements since, as one; or None if there were none.
    """

    domain: Domain
    refinement: Refinement | None = None

    @classmethod
    def at(cls, domain: Domain) -> Self:
        """The domain as it is now."""
        return cls(copy.copy(domain))

    def refined(self, refinement: Refinement) -> "Ancestor":
        """The same, seen from a finer mesh."""
        earlier = self.refinement
        return Ancestor(self.domain, refinement if earlier is None else refinement.after(earlier))

    def sides(self, keyword: str, key: Key) -> np.ndarray:
        """This rank's sides, on the present mesh, of the facets that a key selects on this one."""
        with hierarchy_of(self.domain).unmoved():
            sides = select_sides(self.domain, keyword, key)
        return sides if self.refinement is None else self.refinement.side_values(sides, sides)[0]
