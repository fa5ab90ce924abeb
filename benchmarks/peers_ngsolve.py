"""The example of §7.1 of Monsuur, Smeets and Stevenson (arXiv:2412.05965) and others in NGSolve.

The functions run on one thread and return a dict. Its "seconds" holds the CPU time by phase, and
"total" their sum. Set OMP_NUM_THREADS=1 to hold the BLAS to one thread too.
"""

import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import permutations, product
from pathlib import Path
from typing import Any

import netgen.meshing
import netgen.occ
import ngsolve as ng
import numpy as np
from ngsolve import div, ds, dx, grad

RADIUS = ng.sqrt(ng.x**2 + ng.y**2)
ANGLE = ng.atan2(ng.IfPos(ng.y, ng.y, 0), ng.x)
EXACT = ng.sqrt(RADIUS) * ng.sin(ANGLE / 2)
EXACT_GRADIENT = ng.CF((-ng.sin(ANGLE / 2), ng.cos(ANGLE / 2))) / (2 * ng.sqrt(RADIUS))


def saddle_point(bisections: int) -> dict[str, Any]:
    """The modified mild formulation at degree 1, with its test spaces on the trial mesh.

    Making the mesh is not timed. "estimator" and "integral_u" identify the discrete solution.
    """
    ng.SetNumThreads(1)
    mesh = _bisected_mesh(bisections)
    seconds: dict[str, float] = defaultdict(float)

    with _phase(seconds, "spaces"):
        tests = [
            ng.HDiv(mesh, order=1, RT=True, dirichlet="neumann"),
            ng.H1(mesh, order=2, dirichlet="dirichlet"),
        ]
        trials = [ng.HDiv(mesh, order=0), ng.H1(mesh, order=1)]
        space = ng.FESpace(tests + trials)

    with _phase(seconds, "assemble"):
        (lam_d, lam_n, p, u), (mu_d, mu_n, q, w) = space.TnT()
        n = ng.specialcf.normal(2)
        a = ng.BilinearForm(space, symmetric=True, condense=True)
        a += (
            lam_d * mu_d
            + div(lam_d) * div(mu_d)
            + grad(lam_n) * grad(mu_n)
            - (p - grad(u)) * (q - grad(w))
            - div(p) * div(q)
        ) * dx
        a += (u * (mu_d.Trace() * n) + w * (lam_d.Trace() * n)) * ds("dirichlet")
        a += ((p.Trace() * n) * mu_n + (q.Trace() * n) * lam_n) * ds("neumann")
        f = ng.LinearForm(EXACT * (mu_d.Trace() * n) * ds("dirichlet", bonus_intorder=10))
        a.Assemble()
        f.Assemble()

    with _phase(seconds, "solve"):
        solution = ng.GridFunction(space)
        solution.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * f.vec
        # The load lies on the boundary, so the condensed unknowns need no solve of their own.
        solution.vec.data += a.harmonic_extension * solution.vec

    with _phase(seconds, "estimate"):
        lam_d, lam_n, p, u = solution.components
        parts = lam_d, div(lam_d), grad(lam_n), p - grad(u), div(p)
        squares = sum(ng.InnerProduct(part, part) for part in parts)
        indicators = ng.Integrate(squares.Compile(), mesh, order=4, element_wise=True).NumPy()

    return {
        "seconds": dict(seconds),
        "total": sum(seconds.values()),
        "unknowns": sum(trial.ndof for trial in trials),
        "test_unknowns": sum(test.FreeDofs().NumSet() for test in tests),
        "estimator": float(np.sqrt(indicators.sum())),
        "integral_u": ng.Integrate(u, mesh),
    }


def adaptive_galerkin(error: float, *, fraction: float = 0.1) -> dict[str, Any]:
    """Adaptive P2 Galerkin with a flux-recovery estimator, until the H¹ error is below `error`.

    Computing the error is not timed; the result has the last one under "error".

    Args:
        error: The error to reach.
        fraction: Refine the cells whose squared indicator exceeds this part of the largest.
    """
    if not error > 0:
        raise ValueError(f"error must be positive, not {error}.")
    ng.SetNumThreads(1)
    mesh = _bisected_mesh(0)
    seconds: dict[str, float] = defaultdict(float)
    history = []
    while True:
        with _phase(seconds, "assemble"):
            space = ng.H1(mesh, order=2, dirichlet="dirichlet")
            v, w = space.TnT()
            a = ng.BilinearForm(grad(v) * grad(w) * dx, symmetric=True).Assemble()
            u = ng.GridFunction(space)
            u.Set(EXACT, definedon=mesh.Boundaries("dirichlet"), dual=True)

        with _phase(seconds, "solve"):
            inverse = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
            u.vec.data -= inverse * (a.mat * u.vec).Evaluate()

        with _phase(seconds, "estimate"):
            flux = ng.GridFunction(ng.HDiv(mesh, order=1))
            flux.Set(grad(u))
            gap = flux - grad(u)
            squares = ng.Integrate((gap * gap).Compile(), mesh, order=2, element_wise=True).NumPy()

        density = (u - EXACT) ** 2 + ng.Norm(grad(u) - EXACT_GRADIENT) ** 2
        reached = float(np.sqrt(ng.Integrate(density.Compile(), mesh, order=10)))
        history.append((space.ndof, reached))
        if reached < error:
            break
        if not np.isfinite(reached):
            raise RuntimeError(f"NGSolve broke down at {space.ndof} unknowns.")

        with _phase(seconds, "refine"):
            mesh.ngmesh.Elements2D().NumPy()["refine"] = squares > fraction * squares.max()
            mesh.Refine()

    return {
        "seconds": dict(seconds),
        "total": sum(seconds.values()),
        "unknowns": space.ndof,
        "levels": len(history),
        "estimator": float(np.sqrt(squares.sum())),
        "error": reached,
        "history": history,
    }


def adaptive_fichera(error: float, *, fraction: float = 0.1) -> dict[str, Any]:
    """The same with CG and multigrid, for u = r^½ on the Fichera corner of `qols.examples`."""
    ng.SetNumThreads(1)
    mesh, seconds, levels = _fichera_mesh(), defaultdict(float), 0
    x = ng.CF((ng.x, ng.y, ng.z))
    exact, gradient = (x * x) ** 0.25, 0.5 * (x * x) ** -0.75 * x
    space = ng.H1(mesh, order=2, dirichlet=".*", autoupdate=True)
    v, w = space.TnT()
    a, u = (
        ng.BilinearForm(grad(v) * grad(w) * dx, symmetric=True),
        ng.GridFunction(space, autoupdate=True),
    )
    f = ng.LinearForm(gradient.Compile() * grad(w) * dx(bonus_intorder=2))
    cycle = ng.Preconditioner(a, "multigrid")
    while True:
        with _phase(seconds, "assemble"):
            a.Assemble()
            f.Assemble()
            u.Set(exact, ng.BND, dual=True)
        with _phase(seconds, "solve"):
            inverse = ng.CGSolver(a.mat, cycle.mat, tol=1e-6, printrates=False)
            u.vec.data += inverse * (f.vec - a.mat * u.vec).Evaluate()
        with _phase(seconds, "estimate"):
            flux = ng.GridFunction(ng.HDiv(mesh, order=1))
            flux.Set(grad(u))
            gap = flux - grad(u)
            squares = ng.Integrate((gap * gap).Compile(), mesh, order=2, element_wise=True).NumPy()
        density = (u - exact) ** 2 + ng.Norm(grad(u) - gradient) ** 2
        reached, levels = float(np.sqrt(ng.Integrate(density.Compile(), mesh, order=8))), levels + 1
        if not reached > error:
            break
        with _phase(seconds, "refine"):
            mesh.ngmesh.Elements3D().NumPy()["refine"] = squares > fraction * squares.max()
            mesh.Refine()
    figures = {"unknowns": space.ndof, "levels": levels, "error": reached}
    return figures | {"seconds": dict(seconds), "total": sum(seconds.values())}


def cooled_part(
    path: Path,
    is_heated: Callable[[np.ndarray], bool],
    is_cooled: Callable[[np.ndarray], bool],
    diffusion: Callable[[np.ndarray], float],
    temperature: float,
    accuracy: float,
    inflow: float = 0.1,
) -> dict[str, Any]:
    """Mesh a CAD file, and solve once at the first order that is this near the temperature.

    That is the mean over the faces that have the inflow, while air at 25 cools with 1e-4. The data
    are functions of a point in a face or a solid. The orders that fall short are not timed, and
    the faster of Cholesky and of CG with BDDC counts.
    """
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level, seconds = 0, defaultdict(float)
    with tempfile.TemporaryDirectory() as folder, _phase(seconds, "mesh"):
        # Netgen knows only the lower-case extension.
        shape = netgen.occ.OCCGeometry(shutil.copy(path, f"{folder}/part.step")).shape
        shape = netgen.occ.Glue(shape.solids) if len(shape.solids) > 1 else shape
        mesh = ng.Mesh(netgen.occ.OCCGeometry(shape).GenerateMesh())
    mesh.Curve(3)
    faces, solids = _middles(mesh, ng.BND), _middles(mesh, ng.VOL)
    heated, cooled = (ng.CF([float(f(x)) for x in faces]) for f in (is_heated, is_cooled))
    conductivity = ng.CF([diffusion(x) for x in solids])

    def solve(order: int, is_direct: bool) -> tuple[float, float, int]:
        start = time.process_time()
        mesh.Curve(order)
        space = ng.H1(mesh, order=order)
        v, w = space.TnT()
        form = conductivity * grad(v) * grad(w) * dx + 1e-4 * cooled * v * w * ds
        a = ng.BilinearForm(form, symmetric=True, condense=True)
        bddc = None if is_direct else ng.Preconditioner(a, "bddc")
        a.Assemble()
        f = ng.LinearForm((inflow * heated + 25e-4 * cooled) * w * ds).Assemble()
        if is_direct:
            inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        else:
            inverse = ng.CGSolver(a.mat, bddc.mat, tol=1e-8, maxsteps=2000, printrates=False)
        u = ng.GridFunction(space)
        # Both the load and the mean lie on the boundary, so the condensed unknowns are not needed.
        u.vec.data = inverse * f.vec
        mean = ng.Integrate(heated * u * ds(bonus_intorder=2 * order), mesh)
        mean /= ng.Integrate(heated * ds(bonus_intorder=2 * order), mesh)
        return time.process_time() - start, mean, space.ndof

    for order in range(1, 9):
        spent, value, unknowns = solve(order, is_direct=False)
        if abs(value - temperature) <= accuracy * temperature:
            seconds["solve"] = min(spent, solve(order, is_direct=True)[0])
            figures = {"order": order, "value": value, "unknowns": unknowns}
            return figures | {"seconds": dict(seconds), "total": sum(seconds.values())}
    raise RuntimeError(f"NGSolve gives {value} at order {order}, and not {temperature}.")


def _middles(mesh: ng.Mesh, kind: Any) -> list[np.ndarray]:
    """For each face or solid, the centre of one of its largest elements."""
    sizes = ng.Integrate(1, mesh, kind, element_wise=True).NumPy()
    count, largest = len(mesh.GetBoundaries() if kind == ng.BND else mesh.GetMaterials()), {}
    for element in mesh.Elements(kind):
        largest[element.index] = max(
            largest.get(element.index, ()), (sizes[element.nr], element.nr)
        )
    centre = (1 / 3, 1 / 3) if kind == ng.BND else (1 / 4, 1 / 4, 1 / 4)
    maps = (mesh.GetTrafo(ng.ElementId(kind, largest.get(i, (0, 0))[1])) for i in range(count))
    return [np.array(transformation(*centre).point) for transformation in maps]


def _fichera_mesh() -> ng.Mesh:
    paths = [np.cumsum([np.zeros(3), *np.eye(3)[list(p)]], axis=0) for p in permutations(range(3))]
    signs = [s for s in product((-1, 1), repeat=3) if s != (1, 1, 1)]
    corners = np.array([path * sign for sign in signs for path in paths]) + 0.0
    points, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    cells = cells.reshape(-1, 4).astype(np.int32)
    turned = np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0
    cells[turned] = cells[turned][:, [0, 1, 3, 2]]
    faces = cells[:, [(1, 3, 2), (0, 2, 3), (0, 3, 1), (0, 1, 2)]].reshape(-1, 3)
    _, first, counts = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    mesh.AddElements(dim=3, index=mesh.AddRegion("domain", dim=3), data=cells, base=0)
    mesh.AddElements(
        dim=2, index=mesh.AddRegion("rim", dim=2), data=faces[first[counts == 1]], base=0
    )
    return ng.Mesh(mesh)


@contextmanager
def _phase(seconds: dict[str, float], name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[name] += time.process_time() - start


def _bisected_mesh(bisections: int) -> ng.Mesh:
    """The paper's eight triangles after uniform rounds of newest-vertex bisection."""
    squares = np.array([[(x, 0), (x + 1, 0), (x + 1, 1), (x, 1)] for x in (-1.0, 0.0)])
    a, b = squares.reshape(-1, 2), np.roll(squares, -1, axis=1).reshape(-1, 2)
    newest = squares.mean(axis=1).repeat(4, axis=0)
    for _ in range(bisections):
        a, b, newest = np.vstack([newest, b]), np.vstack([a, newest]), np.tile((a + b) / 2, (2, 1))
    # All coordinates are dyadic, so those of one vertex are exactly equal.
    points, cells = np.unique(np.stack([a, b, newest], 1) @ [1, 1j], return_inverse=True)
    cells = cells.reshape(-1, 3).astype(np.int32)

    edges = cells[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
    middle = points[edges].mean(axis=1)
    outer = (np.abs(middle.real) == 1) | (middle.imag == 0) | (middle.imag == 1)
    neumann = (middle.imag == 0) & (middle.real < 0)

    mesh = netgen.meshing.Mesh(dim=2)
    mesh.AddPoints(np.column_stack([points.real, points.imag]))
    mesh.AddElements(dim=2, index=mesh.AddRegion("domain", dim=2), data=cells, base=0)
    for name, chosen in (("dirichlet", outer & ~neumann), ("neumann", neumann)):
        mesh.AddElements(dim=1, index=mesh.AddRegion(name, dim=1), data=edges[chosen], base=0)
    return ng.Mesh(mesh)
