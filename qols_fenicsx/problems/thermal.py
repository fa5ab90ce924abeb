"""The strain by which a solid would expand freely with its temperature."""

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.foreign_field import ForeignField, Source
from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem


def thermal_strain(
    problem: Problem, expansion: Datum, temperature: Datum, reference: Datum
) -> Expr | None:
    """α (T - T₀), or None if neither α nor T is given."""
    if expansion is None and temperature is None:
        return None
    if expansion is None or temperature is None or reference is None:
        raise TypeError(
            "expansion and temperature must be given together, and reference_temperature cannot "
            "be None."
        )
    if isinstance(getattr(temperature, "fields", None), dict):
        temperature = projected(problem.domain, temperature.domain, temperature.fields["u"])
    rise = problem.coefficient("temperature", temperature) - problem.coefficient(
        "reference_temperature", reference
    )
    return problem.coefficient("expansion", expansion) * rise


def projected(domain: Domain, other: Domain, u: fem.Function) -> ForeignField:
    """The u of a solution on another mesh."""
    labelled = labelled_of(domain)
    if u.ufl_shape or other.mesh.topology.dim != labelled.dim:
        raise ValueError(f"temperature must be the solution of a heat problem in {labelled.dim}D.")
    if other.mesh.comm.size != labelled.comm.size:
        raise ValueError("temperature must be a solution on the same ranks as the solid.")
    source, materials = Source("temperature", u, _materials(other)), _materials(domain)
    return ForeignField(
        labelled, source, materials if source.agrees_on(labelled, materials) else None
    )


def _materials(domain: Domain) -> np.ndarray:
    labelled = labelled_of(domain)
    if domain.cell_tags is None:
        return np.zeros(len(labelled.names), dtype=np.int32)
    return labelled.cell_values(domain.cell_tags)[1]
