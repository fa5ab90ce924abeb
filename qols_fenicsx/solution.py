"""What a solve returns."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.assessment.assessment import Assessment
from qols_fenicsx.assessment.proven import assessment
from qols_fenicsx.data.computed import note_computed
from qols_fenicsx.data.snapshots import Snapshots
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import Domain, hierarchy_of, labelled_of
from qols_fenicsx.engine.record import Level, Parts, Result
from qols_fenicsx.forms import evaluation
from qols_fenicsx.geometry.keys import Material
from qols_fenicsx.geometry.selection import select_cells
from qols_fenicsx.goals import Goal
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.intervals import interval, rounded_up
from qols_fenicsx.io import vtu
from qols_fenicsx.io.storage import checkpoint
from qols_fenicsx.parallel import total_count
from qols_fenicsx.plot import pictures
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.results import Certificate, Quantity, table
from qols_fenicsx.spaces.cut_space import branches_at, joints_of


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A discrete solution with its error estimate. Each of `fields` is also an attribute.

    It keeps the data and the shape that it was solved with, and `certify`, `measure`, `evaluate`
    and `save` answer for those. If a field is edited in place, `certify` and `measure` answer for
    its new values, while `estimator`, `indicators` and `history` stay those of the solve.

    Attributes:
        problem: The problem, on the mesh of this solution; None if that was loaded from a file.
            Its Constants are still the user's, so that it can be solved with other values.
        fields: The unknowns by name: `u`, and `flux` or `pressure` and `vorticity`.
        indicators: The error indicator of each cell, not squared.
        test_meshes: The mesh of each test space, by the name of its residual.
        history: One record for each level, this one last.
    """

    problem: Any
    fields: dict[str, fem.Function]
    indicators: fem.Function
    test_meshes: dict[str, dmesh.Mesh]
    history: list[Level] = field(default_factory=list)
    _source: "_Source | None" = None
    _domain: Domain | None = None
    _goal: Goal | None = None
    _parts: Parts | None = None

    def __getattr__(self, name: str) -> fem.Function:
        fields = vars(self).get("fields", {})
        if name not in fields:
            raise AttributeError(f"This solution has no {name!r}. Its fields are {list(fields)}.")
        return fields[name]

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {text}" for name, text in self._figures().items())
        return f"Solution({', '.join(self.fields)}; {figures})"

    def _repr_html_(self) -> str:
        rows = {"fields": ", ".join(self.fields), "levels": len(self.history)}
        return table("Solution", rows | self._figures())

    def _figures(self) -> dict[str, str]:
        last = self.history[-1]
        figures = {"cells": f"{last.cells:,}", "unknowns": f"{last.dofs:,}"}
        figures["estimator"] = f"{last.estimator:.3e}"
        if last.bound is not None:
            figures["energy error"] = rounded_up(last.bound)
        if last.value is not None and last.error is not None:
            figures["goal"] = interval(last.value, last.error, last.shape_error or 0)
        return figures

    @property
    def domain(self) -> Domain:
        """The domain, as refined."""
        return self._domain or self.problem.domain

    @property
    def estimator(self) -> float:
        """The estimate of the error in the energy norm: the root of the functional's minimum."""
        return self.history[-1].estimator

    @property
    def residuals(self) -> dict[str, float]:
        """The norm of each residual, by its name. Their squares add up to the estimator's."""
        return self._known_parts().norms

    @property
    def lifts(self) -> dict[str, Any]:
        """The Riesz lift λ of each residual, for which (λ, v) = -residual(v).

        It is a Function on the residual's test mesh, or a UFL tensor of those. For an L2 residual
        it is minus the residual itself. A reduced test space gives the lift without its facet part.
        """
        return self._known_parts().lifts

    def _known_parts(self) -> Parts:
        if self._parts is None:
            raise ValueError(
                "Only a solve with test spaces that are not minimal gives residuals and lifts, and "
                'files do not keep them. Solve with test_spaces="paper" or "reduced".'
            )
        return self._parts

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

    def _unmoved(self) -> AbstractContextManager[None]:
        return hierarchy_of(_solved_domain(self)).unmoved()

    def certify(self) -> Certificate:
        """A bound on the energy error of u, or an estimate where no theorem gives one.

        All ranks call this. The result is kept.
        """
        with assessing(self) as found:
            return found.certificate

    def measure(self, goal: Goal) -> Quantity:
        """The value of a goal from `qols.goals`, with its error bar.

        All ranks call this. The result is kept until the goal's weight or its facets change.
        """
        with assessing(self) as found:
            return found.quantity(goal)

    def evaluate(
        self, points: npt.ArrayLike, field: str = "u", within: Material | None = None
    ) -> np.ndarray:
        """A field's values at points, one row each. All ranks give and get the same.

        Args:
            points: One point in each row.
            field: The name of the field.
            within: The material in which the points lie. On a contact, it says which side is
                meant. Without it, a point there gets the value of either side, and a warning.
        """
        function, domain = getattr(self, field), _solved_domain(self)
        among = None if within is None else select_cells(domain, "within", within)
        with self._unmoved():
            mine, sites = evaluation.locate(domain.mesh, points, among)
            values = evaluation.values_at(function, mine, sites)
        if (joints := joints_of(function)) is not None:
            labelled = labelled_of(domain)
            branches = branches_at(labelled, joints, sites.cells, sites.patterns[:, 0])[1]
            is_open = among is None or joints.lie_within(labelled.comm, among)
            if is_open and (count := total_count(labelled.comm, int(np.count_nonzero(branches)))):
                warnings.warn(
                    f"{field} has two values on a contact, and {count} of the points got that of "
                    "either side. Give `within`, a material that has just one of them.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return values

    def write(self, path: str | PathLike) -> Path:
        """Write the fields and indicators for ParaView, and the history as CSV.

        Returns:
            The file to open.
        """
        return vtu.write(path, self.fields, self.indicators, self.history)

    def save(self, path: str | PathLike) -> Path:
        """Write one file for `qols.load` and `adapt(resume=...)`, and return it."""
        return store(self, path, {})

    def plot(
        self,
        what: str = "u",
        path: str | PathLike | None = None,
        *,
        mark: Goal | Quantity | npt.ArrayLike | None = True,
        cut: str | tuple[str, float] | None = None,
        title: str | None = None,
        label: str | None = None,
    ) -> Any:
        """Draw a field, the "indicators" or the "mesh", on screen or to a PNG file.

        Args:
            what: One of those. The name of a test space, such as "dirichlet", draws its mesh.
            path: The file.
            mark: What gets a red dot: a point, or a goal that has a place, or its `Quantity`.
                The default marks the goal of `adapt`, if that has a place, or else the peak of a
                scalar u. False marks nothing.
            cut: For a solid, the axis across which it is cut ("y"), or that with the plane's
                position (("y", 2.5)). By default the plane passes through the mark, or else the
                middle, and lays open the largest section.
            title: The text in place of the field's name.
            label: The text below the colour bar, such as "Temperature in °C".
        """
        point = self._place(mark)
        # A point belongs to the shape that was solved on.
        with nullcontext() if point is None else self._unmoved():
            if what in self.test_meshes:
                mesh = self.test_meshes[what]
                return pictures.plot_mesh(mesh, path, mark=point, cut=cut, title=title or what)
            point = True if point is None and mark is True else point
            return pictures.plot(
                self.fields,
                self.indicators,
                what,
                path,
                mark=point,
                cut=cut,
                title=title,
                label=label,
            )

    def _place(self, mark: Goal | Quantity | npt.ArrayLike | None) -> npt.ArrayLike | None:
        if isinstance(mark, bool):
            return self.measure(self._goal).where if mark and self._goal else None
        found = self.measure(mark) if isinstance(mark, Goal) else mark
        if isinstance(found, Quantity) and found.where is None:
            raise ValueError("mark: only a point goal, a maximum or a minimum has a place.")
        return found.where if isinstance(found, Quantity) else found


class _Source:
    """The assessment of a solution's fields, which is made anew if those have changed."""

    def __init__(self, found: Assessment, fields: dict[str, fem.Function]):
        self.found = found
        self._watch(fields)

    def follow(self, fields: dict[str, fem.Function]) -> None:
        """Notice fields that were edited or replaced. Collective."""
        if self._values.has_changed() or list(map(id, fields.values())) != list(
            map(id, self._seen)
        ):
            found, given = self.found, {name: function.copy() for name, function in fields.items()}
            for function in given.values():
                function.x.scatter_forward()
            self.found = assessment(found.discrete, found.origin, {**found.fields, **given}, None)
            self._watch(fields)

    def _watch(self, fields: dict[str, fem.Function]) -> None:
        self._seen = list(fields.values())
        self._values = Snapshots(self.found.problem.domain.mesh.comm)
        self._values.add(fields.values())
        note_computed(fields.values())


def _source_of(solution: Solution) -> _Source | None:
    return solution._source  # noqa: SLF001


def _solved_domain(solution: Solution) -> Domain:
    """The domain as it was solved on, whatever has become of the user's."""
    return source.found.problem.domain if (source := _source_of(solution)) else solution.domain


def solution_of(
    problem: Problem,
    discrete: DiscreteProblem,
    result: Result,
    history: list[Level] | None = None,
    origin: EarlierMeshes | None = None,
    goal: Goal | None = None,
    is_solved: bool = True,
) -> Solution:
    """The solution of a user's problem, from a solve of its snapshot or from a trial function."""
    origin = origin or EarlierMeshes.of(discrete.problem)
    found = assessment(discrete, origin, dict(result.fields), result if is_solved else None)
    source = _Source(found, result.fields)
    return Solution(
        problem, *result[:3], history or [result.level], source, _goal=goal, _parts=result.parts
    )


def assessed_solution(
    problem: Problem,
    found: Assessment,
    fields: dict[str, fem.Function],
    indicators: fem.Function,
    history: list[Level],
) -> Solution:
    """The same for fields that were not solved for."""
    return Solution(problem, fields, indicators, {}, history, _Source(found, fields))


@contextmanager
def assessing(solution: Solution) -> Iterator[Assessment]:
    """The errors of a solution as it stands, on the shape that it was solved on. Collective."""
    if (source := _source_of(solution)) is None:
        raise ValueError(
            "A loaded solution has no problem, so its error cannot be assessed. Its history "
            "has what was found before; adapt(problem, resume=path, ...) finds it anew."
        )
    source.follow(solution.fields)
    with source.found.discrete.hierarchy.unmoved(), source.found.discrete.kept():
        yield source.found


def load(path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read a saved solution or a checkpoint, on any number of ranks. It has no problem.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or of a newer format.
    """
    stored = checkpoint.load(path, comm)
    history = levels_of(stored.history)
    note_computed(stored.fields.values())
    return Solution(None, stored.fields, stored.indicators, {}, history, _domain=stored.domain)


def store(solution: Solution, path: str | PathLike, extra: dict) -> Path:
    """Save a solution with a record of the caller's."""
    history = [dataclasses.asdict(level) for level in solution.history]
    domain = _solved_domain(solution)
    with hierarchy_of(domain).unmoved():
        return checkpoint.save(path, domain, solution.fields, solution.indicators, history, extra)


def result_of(solution: Solution) -> Result:
    """What a solution was made of."""
    return Result(solution.fields, solution.indicators, solution.test_meshes, solution.history[-1])


def levels_of(records: list[dict]) -> list[Level]:
    """The history that `store` wrote."""
    return [Level(**record) for record in records]
