"""The lowest natural frequencies of steel parts, from the first mesh to the error bars.

    python benchmarks/frequencies.py              # the bracket's six to 1e-3, beside NGSolve
    python benchmarks/frequencies.py PART FACE    # three to 1%, with that face clamped

The peer meshes the bracket with Netgen, which is not timed, and solves at the first order whose six
values are truly that accurate. Times are CPU seconds; the bracket's are those of a second run.
"""

import argparse
import resource
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

import qols_fenicsx as qols

YOUNG, DENSITY = 210e3, 7.85e-9
BRACKET = Path(__file__).parents[1] / "demos" / "meshes" / "bracket.geo"


def clamped(path: Path, face: int | str) -> qols.ElasticityProblem:
    steel = {"young": YOUNG, "poisson": 0.3, "density": DENSITY}
    return qols.ElasticityProblem(qols.read_mesh(path), **steel, displacement={face: (0, 0, 0)})


def peer(order: int) -> tuple[np.ndarray, float]:
    """The bracket's frequencies by NGSolve's Cholesky factors and ARPACK, and their seconds."""
    import ngsolve as ng
    import peers_solids

    ng.SetNumThreads(1)
    mesh, start = peers_solids.bracket()[0], time.process_time()
    mesh.Curve(order)
    space = ng.VectorH1(mesh, order=order, dirichlet="back")
    (u, v), free = space.TnT(), np.array(list(space.FreeDofs()))
    strain, virtual = ng.Sym(ng.Grad(u)), ng.Sym(ng.Grad(v))
    energy = YOUNG / 1.3 * (ng.InnerProduct(strain, virtual) + 0.75 * ng.div(u) * ng.div(v))
    K, M = (
        ng.BilinearForm(form.Compile() * ng.dx, symmetric=True).Assemble().mat
        for form in (energy, DENSITY * u * v)
    )

    def operator(matrix: object) -> LinearOperator:
        vector = K.CreateColVector()

        def apply(x: np.ndarray) -> np.ndarray:
            vector[:] = 0
            vector.FV().NumPy()[free] = x
            return (matrix * vector).Evaluate().FV().NumPy()[free]

        return LinearOperator((free.sum(),) * 2, apply, dtype=float)

    inverse = operator(K.Inverse(space.FreeDofs(), inverse="sparsecholesky"))
    values = eigsh(operator(K), 6, operator(M), sigma=0, OPinv=inverse, tol=1e-6)[0]
    return np.sqrt(np.sort(values)) / (2 * np.pi), time.process_time() - start


def timed(problem: qols.Problem, count: int, accuracy: float) -> qols.Modes:
    start = time.process_time()
    found = qols.modes(problem, count, accuracy)
    print(", ".join(str(frequency).split(" (")[0] for frequency in found.frequencies))
    own, children = (
        resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    whole = time.process_time() + children.ru_utime + children.ru_stime
    print(
        f"{time.process_time() - start:.1f} s, of {whole:.1f} s so far with meshing and compiling; "
        f"{found.history[0].cells:,} cells at first, {own.ru_maxrss >> 10} MB"
    )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", type=Path)
    parser.add_argument("face", nargs="?", type=int)
    arguments = parser.parse_args()
    if arguments.part:
        timed(clamped(arguments.part, arguments.face), 3, 1e-2)
        return
    problem = clamped(BRACKET, "back")
    qols.modes(problem, 1, 0.5, progress=False)
    ours = timed(problem, 6, 1e-3).frequencies
    for order in range(3, 9) if find_spec("ngsolve") else ():
        values, seconds = peer(order)
        worst = max(abs(value / own.value - 1) for value, own in zip(values, ours, strict=True))
        print(f"NGSolve at order {order}: {values.round(1)}, off by {worst:.1e}, {seconds:.1f} s")
        if worst <= 1e-3:
            break


if __name__ == "__main__":
    main()
