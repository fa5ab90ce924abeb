"""The error of a solution that was computed elsewhere."""

import time
from contextlib import closing

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.assessment.proven import assessment
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.forms.quadrature_values import interpolated
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.native import native
from qols_fenicsx.parallel import anywhere, from_first, total
from qols_fenicsx.problems.problem import Problem, refresh, shape_of_u, snapshot
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.solution import Solution, assessed_solution


def assess(problem: Problem, u: fem.Function) -> Solution:
    """A solution around a function that any method has computed. All ranks call this.

    For an elliptic problem its bounds are guaranteed, however poor the function is, and the problem
    is not solved again. Other problems get estimates, which take solves. The `estimator` and the
    `indicators` are those of `certify`.

    Args:
        problem: The problem.
        u: A Lagrange function on its mesh, continuous or not. It is copied.
    """
    refresh(problem)
    start, solved, labelled = time.perf_counter(), snapshot(problem), labelled_of(problem.domain)
    u = _copied(solved, u)
    degree, space = u.ufl_element().embedded_superdegree, u.function_space
    with closing(DiscreteProblem.certified(solved, Settings(degree))) as discrete:
        form, fields = discrete.control.weak_form, {"u": u}
        others = {}
        if form is not None and form.constraint is None:
            derived = form.fields(u, ufl.grad(u), ufl.zero()).items()
            fields |= {name: interpolated(labelled, f, degree - 1, name) for name, f in derived}
        else:
            others = discrete.solve().fields
        found = assessment(discrete, EarlierMeshes.of(solved), others | fields, None)
        certificate = found.certificate
    estimator = float(np.sqrt(total(labelled.comm, cellwise_values(certificate.indicators) ** 2)))
    dofs = space.dofmap.index_map.size_global * space.dofmap.bs
    seconds = from_first(labelled.comm, time.perf_counter() - start)
    figures = labelled.num_cells, dofs, 0, estimator, 0, seconds, "none", certificate.error
    level = Level(0, *figures, shape_error=certificate.shape_error)
    return assessed_solution(problem, found, fields, certificate.indicators, [level])


def _copied(problem: Problem, u: fem.Function) -> fem.Function:
    """The function in the package's own space of its kind."""
    labelled = labelled_of(problem.domain)
    if not isinstance(u, fem.Function):
        raise TypeError(f"assess needs a dolfinx.fem.Function, not {type(u).__name__}.")
    if native(u.function_space.mesh) is not native(labelled.mesh):
        raise ValueError(
            "assess: u is on another mesh than the problem. Pose the problem on Domain(mesh) for "
            "the mesh of u, or compute u on problem.domain.mesh."
        )
    element = u.ufl_element()
    if element.is_mixed or element.family_name != "P" or element.embedded_superdegree < 1:
        raise ValueError(
            "assess: only a Lagrange function of degree 1 or more can be certified, continuous or "
            f"not, but u has the element {element}. Interpolate it into such a space; of a mixed "
            "function, give the part u.sub(i)."
        )
    if u.ufl_shape != (shape := shape_of_u(problem)):
        raise ValueError(f"assess: u must have the shape {shape}, not {u.ufl_shape}.")
    if u.dtype != np.float64:
        raise ValueError(f"assess: u has {u.dtype} values; float64 is needed.")
    own = u.collapse() if len(u.function_space.component()) else u.copy()
    own.x.scatter_forward()
    if anywhere(labelled.comm, ~np.isfinite(own.x.array)):
        raise ValueError("assess: u has values that are not finite.")
    family = "P" if element.sobolev_space == ufl.H1 else "DG"
    kind = (family, element.embedded_superdegree, *([u.ufl_shape] if u.ufl_shape else []))
    copy = fem.Function(labelled.space(kind), name="u")
    copy.interpolate(own)
    copy.x.scatter_forward()
    return copy
