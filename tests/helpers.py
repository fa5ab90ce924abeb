"""What several test files share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import qols_fenicsx as qols
from qols_fenicsx.forms.compiling import compile_form

WORLD = MPI.COMM_WORLD


def box(dim, n=1, comm=WORLD, **keywords):
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    return create(comm, *[n] * dim, **keywords)


def warped(dim, n=2, comm=WORLD, **keywords):
    """The unit box with its interior vertices moved, so that no two cells are alike."""
    mesh = box(dim, n, comm, **keywords)
    x = mesh.geometry.x[:, :dim]
    x += 0.8 / n * x * (1 - x) * np.sin(7 * np.roll(x, 1, axis=1) + 3 * x + 1)
    return qols.Domain(mesh)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def integral(form):
    comm = form.ufl_domain().ufl_cargo().comm
    return comm.allreduce(fem.assemble_scalar(compile_form(form, 10)))


def norm(expression):
    return np.sqrt(abs(integral(ufl.inner(expression, expression) * ufl.dx)))


def count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def rate(history, values=None, least=0):
    """The slope, against the unknowns, of the estimator or of other values on these levels."""
    values = [level.estimator for level in history] if values is None else values
    dofs = np.array([level.dofs for level in history])
    kept = dofs >= least
    assert kept.sum() >= 2
    return -np.polyfit(np.log(dofs[kept]), np.log(values)[kept], 1)[0]


def manufactured(domain, u):
    """A problem with solution u: every coefficient, and all three kinds of condition."""
    dim = domain.mesh.topology.dim
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    A = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim]
    b, g2 = (1.0, -0.5, 0.3)[:dim], (0.3, 0.2, -0.1)[:dim]
    exact = u(x)
    flux = ufl.as_matrix(A) * ufl.grad(exact) + ufl.as_vector(g2)
    return qols.EllipticProblem(
        domain,
        diffusion=A,
        advection=b,
        reaction=2.0,
        source=-ufl.div(flux) + ufl.dot(ufl.as_vector(b), ufl.grad(exact)) + 2 * exact,
        source_flux=g2,
        neumann={side(0, 0): ufl.dot(flux, n)},
        robin={side(1, 1): (3.0, ufl.dot(flux, n) + 3 * exact)},
        dirichlet=exact,
    )


def h1_error(solution, u):
    return qols.examples.exact.error(solution, u)
