from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import qols_fenicsx as qols

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
space = fem.functionspace(square, ("P", 2))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
f = ufl.exp(x[0] * x[1])
a, L = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, f * v * ufl.dx
uh = LinearProblem(a, L, petsc_options_prefix="mine_", petsc_options={"pc_type": "lu"}).solve()

problem = qols.EllipticProblem(qols.Domain(square), reaction=1.0, source=f)  # These two lines
certificate = qols.assess(problem, uh).certify()  # are all that is new.
if square.comm.rank == 0:
    print(certificate)
