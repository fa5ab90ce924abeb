"""The cases of solids.py in NGSolve: one solve on one thread, with static condensation."""

import time
from collections.abc import Callable
from typing import Any

import ngsolve as ng
from netgen import occ

# Gives a mesh, and the function that solves on it at an order and returns the goal's value.
type Case = Callable[[], tuple[ng.Mesh, Callable[[int], float]]]


def first_order(case: Case, exact: float, accuracy: float) -> tuple[int, float]:
    """The first order that is this accurate, or else 12, and its CPU seconds."""
    ng.SetNumThreads(1)
    mesh, solve = case()
    for order in range(2, 13):
        start = time.process_time()
        mesh.Curve(order)
        value, seconds = solve(order), time.process_time() - start
        if abs(value / exact - 1) <= accuracy:
            break
    return order, seconds


def _meshed(shape: Any) -> ng.Mesh:
    return ng.Mesh(occ.OCCGeometry(shape).GenerateMesh())


def _stress(u: Any, young: float) -> Any:
    strain = ng.Sym(ng.Grad(u))
    return young / 1.3 * (strain + 0.3 / 0.4 * ng.Trace(strain) * ng.Id(3))


def _solved(a: ng.BilinearForm, load: Any, u: ng.GridFunction) -> ng.GridFunction:
    a.Assemble()
    load.data += a.harmonic_extension_trans * load
    change = (a.mat.Inverse(u.space.FreeDofs(True), inverse="sparsecholesky") * load).Evaluate()
    change.data += a.harmonic_extension * change + a.inner_solve * load
    u.vec.data += change
    return u


def _displacement(space: ng.FESpace, young: float, traction: Any, face: str) -> ng.GridFunction:
    u, v = space.TnT()
    energy = ng.InnerProduct(_stress(u, young), ng.Sym(ng.Grad(v))).Compile() * ng.dx
    load = ng.LinearForm(traction * v * ng.ds(face)).Assemble().vec
    return _solved(
        ng.BilinearForm(energy, symmetric=True, condense=True), load, ng.GridFunction(space)
    )


def bracket() -> tuple[ng.Mesh, Callable[[int], float]]:
    bore = occ.Cylinder((58, 20, 40), occ.Z, 9, 30)
    bore.faces.name = "bore"
    shape = occ.Box((0, 0, 0), (80, 40, 60)) - occ.Box((10, 0, 0), (80, 40, 40))
    shape = (
        shape - occ.Box((20, 0, 0), (80, 40, 50)) - occ.Cylinder((20, 0, 40), occ.Y, 10, 40) - bore
    )
    shape.faces.Min(occ.X).name = "back"
    mesh, load = _meshed(shape), ng.CF((0, 0, -2000 / (180 * ng.pi)))

    def solve(order: int) -> float:
        space = ng.VectorH1(mesh, order=order, dirichlet="back")
        return _displacement(space, 210e3, load, "bore")(mesh(80, 20, 55))[2]

    return mesh, solve


def cantilever() -> tuple[ng.Mesh, Callable[[int], float]]:
    shape = occ.Box((0, 0, 0), (8000, 1000, 1000))
    shape.faces.Min(occ.X).name, shape.faces.Max(occ.X).name = "root", "tip"
    mesh = _meshed(shape)

    def solve(order: int) -> float:
        space = ng.VectorH1(mesh, order=order, dirichlet="root")
        return _displacement(space, 210e3, ng.CF((0, 0, 9)), "tip")(mesh(8000, 500, 500))[2]

    return mesh, solve


def sphere() -> tuple[ng.Mesh, Callable[[int], float]]:
    inner, box = occ.Sphere((0, 0, 0), 100), occ.Box((0, 0, 0), (300, 300, 300))
    inner.faces.name = "inner"
    for name, axis in zip("xyz", (occ.X, occ.Y, occ.Z), strict=True):
        box.faces.Min(axis).name = name
    mesh = _meshed((occ.Sphere((0, 0, 0), 200) - inner) * box)

    def solve(order: int) -> float:
        space = ng.VectorH1(mesh, order=order, dirichletx="x", dirichlety="y", dirichletz="z")
        u = _displacement(space, 2e5, -100 * ng.specialcf.normal(3), "inner")
        return _stress(u, 2e5)[1, 1](mesh(100, 0, 0))

    return mesh, solve


def drag() -> tuple[ng.Mesh, Callable[[int], float]]:
    tube, ball = occ.Cylinder((-3, 0, 0), occ.X, 1, 6), occ.Sphere((0, 0, 0), 0.5)
    tube.faces.name, ball.faces.name = "tube", "ball"
    mesh = _meshed(tube - ball)

    def solve(order: int) -> float:
        space = ng.VectorH1(mesh, order=order, dirichlet=".*") * ng.H1(mesh, order=order - 1)
        (u, p), (v, q) = space.TnT()
        form = (
            ng.InnerProduct(ng.Grad(u), ng.Grad(v)) - p * ng.div(v) - q * ng.div(u) - 1e-9 * p * q
        )
        flow, a = (
            ng.GridFunction(space),
            ng.BilinearForm(form * ng.dx, symmetric=True, condense=True),
        )
        # Seen from the tube, the ball moves, and the drag is the power that is dissipated.
        flow.components[0].Set((1, 0, 0), definedon=mesh.Boundaries("ball"))
        residual = flow.vec.CreateVector()
        a.Apply(flow.vec, residual)
        gradient = ng.Grad(_solved(a, (-residual).Evaluate(), flow).components[0])
        return ng.Integrate(ng.InnerProduct(gradient, gradient), mesh, order=2 * order)

    return mesh, solve
