"""Anisotropic stiffness as a matrix in Voigt's order: 11, 22, 33, 23, 13, 12.

It takes the strains, with the shear strains doubled, to the stresses.
"""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.quadrature_values import on_cells
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import collectively
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem

_PAIRS = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
_PLACES = (0, 5, 4), (5, 1, 3), (4, 3, 2)
# Axes that were typed with three digits are this far from right angles.
_SKEW = 2e-3
_ROUND_OFF = 1e-10


def orthotropic(
    young: npt.ArrayLike,
    poisson: npt.ArrayLike,
    shear: npt.ArrayLike,
    axes: npt.ArrayLike | None = None,
) -> np.ndarray:
    """The `stiffness` of a material with three planes of symmetry, as a 6 by 6 matrix.

    Args:
        young: The moduli (E₁, E₂, E₃) along the material's directions.
        poisson: The ratios (ν₁₂, ν₁₃, ν₂₃). A pull along i shortens j by ν_ij times the stretch.
        shear: The moduli (G₁₂, G₁₃, G₂₃).
        axes: The three directions as rows, of any length; by default x, y and z. For a plane
            domain, two rows of two will do.
    """
    E, nu, G = map(_triple, ("young", "poisson", "shear"), (young, poisson, shear))
    if min(*E, *G) <= 0:
        raise ValueError(
            "orthotropic: young and shear must be positive, or the stiffness is not positive "
            "definite."
        )
    compliance = np.diag(1 / np.concatenate([E, G[::-1]]))
    for (i, j), ratio in zip(_PAIRS[:2:-1], nu, strict=True):
        compliance[i, j] = compliance[j, i] = -ratio / E[i]
    if np.linalg.eigvalsh(compliance[:3, :3] * np.sqrt(np.outer(E, E)))[0] <= _ROUND_OFF:
        raise ValueError(
            f"orthotropic: the stiffness is not positive definite, since poisson = {poisson!r} is "
            "too large for these moduli. ν₁₂ belongs to a pull along the first direction, and its "
            "square must be below E₁ / E₂. Tables also list ν₂₁, which is ν₁₂ E₂ / E₁."
        )
    R, places, (i, j) = _rotation(axes), np.array(_PLACES), np.transpose(_PAIRS)
    tensor = np.linalg.inv(compliance)[places[:, :, None, None], places]
    return np.einsum("ai,bj,ck,dl,abcd->ijkl", R, R, R, R, tensor, optimize=True)[i, j][:, i, j]


def read_materials(
    problem: Problem, young: Datum, poisson: Datum, stiffness: Datum
) -> tuple[Expr, Expr, Expr | None]:
    """The three data, each of which is zero in the materials that have the other kind."""
    if stiffness is not None and young is None and poisson is None:
        return ufl.zero(), ufl.zero(), problem.coefficient("stiffness", stiffness, [(6, 6)])
    if young is None or poisson is None:
        raise TypeError("young and poisson must be given, and cannot be None; or give stiffness.")
    if stiffness is not None:
        is_keyed = isinstance(young, Mapping) and isinstance(stiffness, Mapping)
        if not is_keyed or young.keys() & stiffness.keys():
            raise TypeError(
                "stiffness stands in place of young and poisson. To use both, make stiffness and "
                "young dicts that have different materials."
            )
        ratios = poisson if isinstance(poisson, Mapping) else dict.fromkeys(young, poisson)
        zeros, others = dict.fromkeys(stiffness, 0.0), dict.fromkeys(young, np.zeros((6, 6)))
        young, poisson, stiffness = {**young, **zeros}, {**ratios, **zeros}, {**stiffness, **others}
    read = problem.coefficient
    return read("young", young), read("poisson", poisson), read("stiffness", stiffness, [(6, 6)])


def stress_of(stiffness: Expr, strain: Expr) -> Expr:
    """The stress that a matrix gives to a strain, both as 3 by 3 tensors."""
    stresses = stiffness * ufl.as_vector([strain[i, j] * (1 + (i != j)) for i, j in _PAIRS])
    return ufl.as_matrix([[stresses[place] for place in row] for row in _PLACES])


def check_stiffness(labelled: LabelledMesh, stiffness: Expr, has_young: np.ndarray) -> None:
    """Raise unless the matrix is symmetric and positive definite on the cells that need it."""
    C = on_cells(labelled, stiffness)[~has_young].reshape(-1, 6, 6)
    noise = _ROUND_OFF * np.abs(C).max(axis=(1, 2), keepdims=True)
    with collectively(labelled.comm):
        if np.any(np.abs(C - C.mT) > noise):
            raise ValueError("stiffness must be a symmetric matrix.")
        if np.any(np.linalg.eigvalsh(C) <= 0):
            raise ValueError("stiffness must be positive definite.")
        if labelled.dim == 2 and np.any(np.abs(C[:, 3:5][..., [0, 1, 2, 5]]) > noise):
            raise ValueError(
                "stiffness shears a plane domain out of its plane. Lay one of the material's axes "
                "across the plane, or pose the problem in 3D."
            )


def _triple(keyword: str, given: npt.ArrayLike) -> np.ndarray:
    values = np.asarray(given, dtype=object)
    if values.shape != (3,) or not all(isinstance(v, Real) for v in values):
        raise ValueError(f"orthotropic: {keyword} must be three numbers, not {given!r}.")
    if not np.isfinite(values := values.astype(float)).all():
        raise ValueError(f"orthotropic: {keyword} is not finite: {given!r}.")
    return values


def _rotation(axes: npt.ArrayLike | None) -> np.ndarray:
    """The orthogonal matrix that is nearest to the directions."""
    rows, given = np.eye(3), np.eye(3) if axes is None else np.asarray(axes)
    if given.dtype.kind not in "iuf" or given.shape not in ((2, 2), (3, 3)):
        raise ValueError(f"orthotropic: axes must be three rows of three numbers, not {axes!r}.")
    rows[: len(given), : len(given)] = given
    with np.errstate(invalid="ignore"):
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if not np.abs(rows @ rows.T - np.eye(3)).max() <= _SKEW:
        raise ValueError(f"orthotropic: the rows of axes must be at right angles, unlike {axes!r}.")
    left, _, right = np.linalg.svd(rows)
    return left @ right
