"""Our compiled kernels give what DOLFINx's give, and are rebuilt when the compiler changes."""

import os
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box

from qols_fenicsx.forms import jit
from qols_fenicsx.forms.compilation import compile_form, evaluate

UNARY = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf sign".split()


def test_every_math_function_agrees_with_dolfinx():
    mesh = box(2, 2)
    x, y = 0.2 + ufl.SpatialCoordinate(mesh)[0] / 2, 1 + ufl.SpatialCoordinate(mesh)[1]
    values = [getattr(ufl, name)(x) for name in UNARY]
    values += [abs(-x), x**y, ufl.atan2(x, y), ufl.min_value(x, y), ufl.max_value(x, y)]
    values += [bessel(n, x) for bessel in (ufl.bessel_J, ufl.bessel_Y) for n in (0, 1, 2)]
    v = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0, (len(values),))))
    form = ufl.dot(ufl.as_vector(values), v) * ufl.dx(degree=4)
    options = {"cffi_extra_compile_args": ["-D_XOPEN_SOURCE=700"]}
    theirs = fem.assemble_vector(fem.form(form, jit_options=options)).array
    assert np.all(theirs != 0)
    assert fem.assemble_vector(compile_form(form, 4)).array == pytest.approx(theirs, rel=1e-12)


def test_the_compiler_and_its_flags_are_part_of_the_key(monkeypatch):
    mesh = box(2)
    form = ufl.bessel_J(1, ufl.SpatialCoordinate(mesh)[0]) * ufl.dx(degree=1)
    jit.load(mesh.comm, form)
    monkeypatch.setenv("CFLAGS", "-U_XOPEN_SOURCE")
    with pytest.raises(RuntimeError, match="implicit"):
        jit.load(mesh.comm, form)
    monkeypatch.delenv("CFLAGS")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match="no-such-compiler"):
        jit.load(mesh.comm, form)


def test_points_that_print_alike_get_kernels_of_their_own():
    mesh, cell = box(2), np.zeros(1, dtype=np.int32)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][0], :2]
    with np.printoptions(precision=1):
        for point in np.array([[0.31, 0.2], [0.34, 0.2]]):
            found = evaluate(mesh, ufl.SpatialCoordinate(mesh), point[None], cell)
            assert found.ravel() == pytest.approx(corners[0] + point @ (corners[1:] - corners[0]))


def test_libraries_reach_the_linker(monkeypatch):
    mesh, options = box(2), jit.jit.get_options() | {"cffi_libraries": ["no_such_library"]}
    monkeypatch.setattr(jit.jit, "get_options", lambda: options)
    with pytest.raises(RuntimeError, match="no_such_library"):
        jit.load(mesh.comm, ufl.SpatialCoordinate(mesh)[0] * ufl.dx)


def test_a_killed_compiler_leaves_nothing_in_the_way(tmp_path):
    compiler, marker = tmp_path / "cc", tmp_path / "tried"
    compiler.write_text(
        f'#!/bin/sh\n[ -e {marker} ] && exec cc "$@"\ntouch {marker}\nkill -9 $PPID\n'
    )
    compiler.chmod(0o755)
    script = """
from mpi4py import MPI
import dolfinx, ufl
from qols_fenicsx.forms.compilation import compile_form
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
print(dolfinx.fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx, 1)))
"""
    environment = os.environ | {"CC": str(compiler), "XDG_CACHE_HOME": str(tmp_path)}
    killed, second = (
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
        for _ in range(2)
    )
    assert killed.returncode == -9
    assert float(second.stdout) == pytest.approx(0.5)
