"""Values of UFL expressions at quadrature points, as NumPy arrays."""

from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from qols_fenicsx.forms.compilation import evaluate, varies
from qols_fenicsx.mesh.labelled import LabelledMesh

SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@cache
def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points inside the reference simplex, and positive weights that add up to one."""
    # The default rules for tetrahedra have points on the faces, where data may jump.
    is_default = dim < 3 or not 3 <= degree <= 8
    kind = basix.QuadratureType.default if is_default else basix.QuadratureType.xiao_gimbutas
    points, weights = basix.make_quadrature(SIMPLICES[dim], degree, kind)
    return np.asarray(points), weights / np.sum(weights)


def is_uniform(expression: Expr) -> bool:
    """Whether an expression is made of numbers and Constants alone."""
    changing = (ufl.classes.GeometricQuantity, ufl.classes.FormArgument)
    return not any(isinstance(t, changing) for t in traverse_unique_terminals(expression))


def uniform_value(expression: Expr) -> np.ndarray | None:
    """The value of a number, a Constant or a tensor of them; None for anything else."""
    if isinstance(expression, fem.Constant):
        return np.array(expression.value, dtype=np.float64)
    if isinstance(expression, ufl.classes.Zero):
        return np.zeros(expression.ufl_shape)
    if isinstance(expression, ufl.classes.RealValue):
        return np.array(float(expression))
    if isinstance(expression, ufl.classes.ListTensor):
        entries = [uniform_value(entry) for entry in expression.ufl_operands]
        return None if any(entry is None for entry in entries) else np.array(entries)
    return None


def on_cells(labelled: LabelledMesh, expression: Expr, degree: int = 2) -> np.ndarray:
    """Values as (owned cells, points, ...), with a single point where one is enough."""
    size, shape = len(labelled.names), expression.ufl_shape
    if (value := uniform_value(expression)) is not None:
        return np.broadcast_to(value, (size, 1, *shape))
    if isinstance(expression, fem.Function):
        space = expression.function_space
        if space is labelled.space(("DG", 0, shape) if shape else ("DG", 0)):
            return expression.x.array.reshape(-1, *shape)[space.dofmap.list[:size]]
    points, _ = quadrature(labelled.dim, degree if varies(expression) else 1)
    cells = np.arange(min(size, 1) if is_uniform(expression) else size, dtype=np.int32)
    values = evaluate(labelled.mesh, expression, points, cells)
    return np.broadcast_to(values, (size, *values.shape[1:]))


def cell_means(labelled: LabelledMesh, expression: Expr, degree: int = 2) -> np.ndarray:
    """The mean over each owned cell."""
    values = on_cells(labelled, expression, degree)
    if values.shape[1] == 1:
        return values[:, 0]
    return np.einsum("np...,p->n...", values, quadrature(labelled.dim, degree)[1])


def on_sides(
    labelled: LabelledMesh, expression: Expr, sides: np.ndarray, degree: int
) -> np.ndarray:
    """Values as (sides, points, ...). An Argument adds a last axis, for the cell's basis."""
    points, _ = quadrature(labelled.dim - 1, degree)
    if (value := uniform_value(expression)) is not None:
        return np.broadcast_to(value, (len(sides), len(points), *value.shape))
    labelled.mesh.topology.create_entity_permutations()
    return evaluate(labelled.mesh, expression, points, labelled.pairs(sides))


def side_means(
    labelled: LabelledMesh, expression: Expr, sides: np.ndarray, degree: int = 2
) -> np.ndarray:
    """The mean over each of these sides."""
    values = on_sides(labelled, expression, sides, degree)
    return np.einsum("np...,p->n...", values, quadrature(labelled.dim - 1, degree)[1])


def interpolated(labelled: LabelledMesh, expression: Expr, degree: int, name: str) -> fem.Function:
    """An expression as a discontinuous Function of this degree."""
    space = labelled.space(("DG", degree, expression.ufl_shape))
    function, cells = fem.Function(space, name=name), np.arange(len(labelled.names), dtype=np.int32)
    values = evaluate(labelled.mesh, expression, space.element.interpolation_points, cells)
    rows = function.x.array.reshape(-1, space.dofmap.bs)
    rows[space.dofmap.list[cells]] = values.reshape(*values.shape[:2], space.dofmap.bs)
    function.x.scatter_forward()
    return function
