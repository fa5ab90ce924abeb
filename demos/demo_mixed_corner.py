"""Mixed boundary conditions: the finite element experiment of the paper.

We solve Laplace's equation on (-1, 1) × (0, 1), with Neumann data on the left half of the lower
side and Dirichlet data elsewhere. The solution u = r^½ sin(θ/2) is singular where the two meet.
This is §7.1 of Monsuur, Smeets and Stevenson, arXiv:2412.05965.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=10_000, help="of each run (default: 10000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## Four runs
#
# The paper's q is our degree less one. Its adaptive runs use bulk marking with θ = 0.6. The
# callback receives the solution of each level, and we keep them all.

problem, exact = qols.examples.mixed_corner(), qols.examples.exact
runs: dict[tuple[int, str], list[qols.Solution]] = {}
for degree in (1, 2):
    for name, marking in (("uniform", "uniform"), ("adaptive", "bulk")):
        runs[degree, name] = []
        qols.adapt(
            problem,
            degree=degree,
            marking=marking,
            max_dofs=args.max_dofs,
            solver="direct",
            callback=runs[degree, name].append,
            progress=False,
        )

# ## Rates and effectivity
#
# With N unknowns, uniform refinement cannot beat N^-¼, and the best possible is N^(-degree/2).
# The effectivity is the estimator over the error of flux and u in H(div) × H¹.

dofs, errors, effectivities, rates = {}, {}, {}, {}
for key, levels in runs.items():
    dofs[key] = np.array([level.dofs for level in levels])
    errors[key] = np.array([exact.error(s, exact.mixed_corner, with_flux=True) for s in levels])
    effectivities[key] = [level.estimator for level in levels] / errors[key]
    tail = slice((len(levels) - 1) // 2, None)
    rates[key] = -np.polyfit(np.log(dofs[key][tail]), np.log(errors[key][tail]), 1)[0]
    if comm.rank == 0:
        print(
            f"degree {key[0]}, {key[1]:8}: {dofs[key][-1]:7,d} unknowns, error "
            f"{errors[key][-1]:.2e}, rate {rates[key]:.2f}, "
            f"effectivity {effectivities[key][-1]:.2f}"
        )

# ## The parts of the estimator
#
# Two parts are L2 norms, which we integrate here. What they leave of the squared estimator belongs
# to the Dirichlet and Neumann residuals together. The library weighs the divergence down on cells
# smaller than 1e-4 length scales, against round-off, so we must do the same.


def parts(solution: qols.Solution) -> np.ndarray:
    """The norms of p - ∇u, of div p, and of the boundary residuals."""
    p, u = solution.flux, solution.u
    weight = ufl.min_value(1, ufl.CellDiameter(solution.domain.mesh) / 1e-4)
    squares = [
        comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(residual, residual) * ufl.dx)))
        for residual in (p - ufl.grad(u), weight * ufl.div(p))
    ]
    return np.sqrt([*squares, solution.estimator**2 - sum(squares)])


shares = np.array([parts(s) for s in runs[1, "adaptive"]]) / errors[1, "adaptive"][:, None]

if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(10, 8), layout="constrained")
    top, (left, right) = figure.subplots(2, 2)
    for degree, axes in enumerate(top, start=1):
        histories = {name: runs[degree, name][-1].history for name in ("uniform", "adaptive")}
        qols.plot_convergence(histories, slopes=[1 / 4, degree / 2], ax=axes)
        axes.set_title(f"degree {degree} (q = {degree - 1})")
    for key, values in effectivities.items():
        left.semilogx(dofs[key], values, ".-", label=f"degree {key[0]}, {key[1]}")
    labels = [r"$\|p - \nabla u\|$", r"$\|\mathrm{div}\, p\|$", "boundary residuals"]
    right.loglog(dofs[1, "adaptive"], shares, ".-", label=labels)
    left.set(title="effectivity", ylabel="estimator / error")
    right.set(title="degree 1, adaptive", ylabel="part of the estimator / error")
    for axes in (left, right):
        axes.set_xlabel("unknowns $N$")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(args.output / "mixed_corner_convergence.png", dpi=110)

# ## Three meshes
#
# Each boundary residual is tested on the coarsest mesh that has the same facets as the trial mesh
# on its part of the boundary. Those meshes are much smaller than the trial mesh.

solution = runs[1, "adaptive"][-1]
for name, mesh in {"mesh": solution.domain.mesh, **solution.test_meshes}.items():
    solution.plot(name, args.output / f"mixed_corner_{name}.png")
    if comm.rank == 0:
        print(f"{name:9}: {mesh.topology.index_map(2).size_global:6,d} cells")

# ## One picture of it all
#
# The mesh is distributed, so the first rank gathers the triangles. `evaluate` is collective too.

solution = runs[2, "adaptive"][-1]
geometry = solution.domain.mesh.geometry
triangles = comm.gather(geometry.x[geometry.dofmaps[0], :2])
x, y = np.meshgrid(np.linspace(-1, 1, 161), np.linspace(0, 1, 81))
values = solution.evaluate(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)

if comm.rank == 0:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.75, 1))
    left.contourf(x, y, values, levels=40)
    left.add_collection(PolyCollection(np.concatenate(triangles), fc="none", ec="w", lw=0.4))
    left.set(aspect="equal", title=f"$u$ and the adapted mesh at degree 2, N = {solution.dofs:,}")
    left.set(xticks=[-0.5, 0.5], xticklabels=["Neumann", "Dirichlet"], yticks=[])
    left.tick_params(length=0)
    histories = {name: runs[2, name][-1].history for name in ("uniform", "adaptive")}
    qols.plot_convergence(histories, slopes=[1 / 4, 1], ax=right)
    right.set_title("convergence at degree 2")
    figure.savefig(args.output / "mixed_corner.png", dpi=100)
    print(f"Wrote the pictures to {args.output}")
