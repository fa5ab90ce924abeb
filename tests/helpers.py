"""What several test files share."""

from itertools import pairwise, product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

import qols_fenicsx as qols
from qols_fenicsx.forms.compilation import compile_form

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


def scattered(dim, seed, cuts=(), inside=10):
    """A Delaunay mesh of the unit box, slivers and all, with facets on the planes x = cuts."""
    rng, planes = np.random.default_rng(seed), [0, *cuts, 1]
    # The same points lie on every plane, so that the slabs between them fit together.
    corners = np.array(list(product([0, 1], repeat=dim - 1)))
    section = np.vstack([corners, rng.uniform(0.2, 0.8, (2, dim - 1))])
    points = [np.insert(section, 0, x, axis=1) for x in planes]
    cells, count = [], len(section) * len(planes)
    for i, (low, high) in enumerate(pairwise(planes)):
        inner = rng.uniform(0.1, 0.9, (inside // (len(planes) - 1), dim))
        inner[:, 0] = low + (high - low) * inner[:, 0]
        slab = np.vstack([points[i], points[i + 1], inner])
        numbers = np.r_[i * len(section) : (i + 2) * len(section), count : count + len(inner)]
        simplices = Delaunay(slab).simplices
        volumes = np.linalg.det(slab[simplices[:, 1:]] - slab[simplices[:, :1]])
        cells.append(numbers[simplices[np.abs(volumes) > 1e-12]])
        points.append(inner)
        count += len(inner)
    mine = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    return dmesh.create_mesh(
        WORLD, np.vstack(cells)[mine], ufl.Mesh(element), np.vstack(points)[mine]
    )
