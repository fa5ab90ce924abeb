"""Crank-Nicolson in NGSolve for the step response of `heat.py`, which runs this.

For each error it prints the quickest order and number of steps that reach it. The search knows the
exact values, and is not timed. Each gap between two times has equal steps and one factorisation.
"""

import json
import shutil
import sys
import tempfile
import time
from itertools import pairwise

import netgen.occ
import ngsolve as ng
import numpy as np
from ngsolve import ds, dx, grad


def response(mesh, order, steps, times):
    """The chip's mean temperature at those times, and the seconds that it took."""
    conductivity = mesh.MaterialCF({"copper": 0.4, "aluminium": 0.2})
    capacity = mesh.MaterialCF({"copper": 3.45e-3, "aluminium": 2.43e-3})
    start = time.process_time()
    mesh.Curve(max(order, 2))
    space = ng.H1(mesh, order=order)
    v, w = space.TnT()
    form = conductivity * grad(v) * grad(w) * dx + 1e-4 * v * w * ds("air")
    stiffness = ng.BilinearForm(form, symmetric=True).Assemble().mat
    mass = ng.BilinearForm(capacity * v * w * dx, symmetric=True).Assemble().mat
    mean = ng.LinearForm(w / ng.Integrate(ng.CF(1) * ds("chip"), mesh) * ds("chip")).Assemble().vec
    rise, matrix, found = ng.GridFunction(space).vec, mass.CreateMatrix(), []
    for before, after in pairwise([0, *times]):
        step = (after - before) / steps
        matrix.AsVector().data = (1 / step) * mass.AsVector() + 0.5 * stiffness.AsVector()
        inverse = matrix.Inverse(inverse="sparsecholesky")
        for _ in range(steps):
            rise.data += inverse * (25 * mean - stiffness * rise).Evaluate()
        found.append(25 + ng.InnerProduct(mean, rise))
    return np.array(found), time.process_time() - start


def main(path, times, exact, errors):
    ng.SetNumThreads(1)
    with tempfile.TemporaryDirectory() as folder:
        shape = netgen.occ.OCCGeometry(shutil.copy(path, f"{folder}/part.step")).shape
    shape = netgen.occ.Glue(shape.solids)
    for solid in shape.solids:
        solid.name = "copper" if solid.center.z < 1 else "aluminium"
    for face in shape.faces:
        x, _, z = face.center
        face.name = "chip" if z < -2.9 else "air" if z > 5.9 or abs(x) > 29 else "other"
    mesh = ng.Mesh(netgen.occ.OCCGeometry(shape).GenerateMesh())
    runs = []
    for order in range(2, 6):
        for steps in (8, 32):
            values, seconds = response(mesh, order, steps, times)
            runs.append((seconds, order, steps, np.abs(values - exact).max()))
            print(
                "{:.1f} s at order {} with {} steps a gap: {:.1e} K".format(*runs[-1]), flush=True
            )
        if runs[-1][3] <= min(errors):
            break
    for error in errors:
        if reached := [run for run in runs if run[3] <= error]:
            seconds, order, steps, own = min(reached)
            print(
                f"NGSolve within {error / max(exact):.1e}: {seconds:.1f} s at order {order}, with "
                f"{steps * len(times)} steps and an error of {own / max(exact):.1e}"
            )
        else:
            print(f"NGSolve does not come within {error / max(exact):.1e} on its first mesh.")


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
