"""What a solve returns."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.output import plotting, probing, writing
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.solving.record import Level
from qols_fenicsx.solving.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A discrete solution with its error estimate. Each of `fields` is also an attribute.

    Attributes:
        problem: The problem, on the mesh of this solution.
        fields: The unknowns by name: `u`, and `flux` or `pressure` and `vorticity`.
        indicators: The error indicator of each cell, not squared.
        test_meshes: The mesh of each test space, by the name of its residual.
        history: One record for each level, this one last.
    """

    problem: Problem
    fields: dict[str, fem.Function]
    indicators: fem.Function
    test_meshes: dict[str, dmesh.Mesh]
    history: list[Level] = field(default_factory=list)
    _settings: Settings = field(default_factory=Settings)

    def __getattr__(self, name: str) -> fem.Function:
        fields = vars(self).get("fields", {})
        if name not in fields:
            raise AttributeError(f"This solution has no {name!r}. Its fields are {list(fields)}.")
        return fields[name]

    def __repr__(self) -> str:
        return f"Solution({', '.join(self.fields)}; {self.dofs=}, {self.estimator=:.3e})".replace(
            "self.", ""
        )

    @property
    def domain(self) -> Domain:
        """The domain, as refined."""
        return self.problem.domain

    @property
    def estimator(self) -> float:
        """The estimate of the error in the energy norm: the root of the functional's minimum."""
        return self.history[-1].estimator

    @property
    def dofs(self) -> int:
        """The number of trial unknowns."""
        return self.history[-1].dofs

    @property
    def test_dofs(self) -> int:
        """The number of test unknowns."""
        return self.history[-1].test_dofs

    @property
    def iterations(self) -> int:
        """The Krylov iterations on this mesh."""
        return self.history[-1].iterations

    def evaluate(self, points: npt.ArrayLike, field: str = "u") -> np.ndarray:
        """A field's values at points, one row each. All ranks give and get the same."""
        return probing.evaluate(getattr(self, field), points)

    def write(self, path: str | PathLike) -> Path:
        """Write the fields and indicators for ParaView, and the history as CSV.

        Returns:
            The file to open.
        """
        return writing.write(path, self.fields, self.indicators, self.history)

    def plot(self, what: str = "u", path: str | PathLike | None = None) -> Any:
        """Draw a field, the "indicators" or the "mesh", on screen or to a PNG file.

        The name of a test space, such as "dirichlet", draws its mesh.
        """
        if what in self.test_meshes:
            return plotting.plot_mesh(self.test_meshes[what], path)
        return plotting.plot(self.fields, self.indicators, what, path)
