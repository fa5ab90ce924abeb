"""A user's coefficients and boundary data, checked each time they are evaluated."""

import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..geometry.shape import Shape
from ..quadrature.rules import Rule

Pointwise = Callable[[Any], Tensor | ArrayLike]
Datum = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | Pointwise
Condition = Datum | Mapping[Pointwise, Datum]

# What a function written for tensors or for arrays raises when it gets the other.
_WRONG_KIND = (AttributeError, IndexError, RuntimeError, TypeError, ValueError)


def evaluate(datum: Datum, name: str, points: Tensor, *shapes: tuple[int, ...]) -> Tensor:
    """The values of a datum at (n, d) points, with the axis of the points last.

    Args:
        datum: A constant, or a function of the points.
        name: The keyword that it came by, for messages.
        points: In the user's coordinates.
        shapes: The shapes that its value at one point may have. A scalar if none is given.
    """
    shapes = shapes or ((),)
    count = len(points)
    raw = _call(datum, points) if callable(datum) else datum
    if isinstance(raw, np.ndarray):
        raw = raw.copy()  # torch takes neither negative strides nor a read-only array
    try:
        if torch.as_tensor(raw).is_complex():
            raise TypeError("complex numbers are not supported")
        values = torch.as_tensor(raw, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be real numbers, or a function that returns a real tensor, but gave "
            f"{type(raw).__name__}: {error}"
        ) from error
    if not callable(datum) or values.ndim == 0:
        if values.shape in shapes:
            return values[..., None].expand(*values.shape, count)
        if not callable(datum):
            wanted = " or ".join(f"of shape {s}" if s else "a number" for s in shapes)
            raise ValueError(
                f"A constant {name} must be {wanted}, not of shape {tuple(values.shape)}."
            )
    if values.shape not in [(count, *shape) for shape in shapes]:
        wanted = " or ".join(str((count, *shape)) for shape in shapes)
        raise ValueError(
            f"{name} must return a tensor of shape {wanted} for points of shape "
            f"{tuple(points.shape)}, but returned shape {tuple(values.shape)}. Each row is "
            "a point, so the first coordinate is x[:, 0]."
        )
    return (values if points.requires_grad else values.detach()).movedim(0, -1)


def _call(function: Callable[[Any], Any], points: Tensor) -> Any:
    """Call a function on a tensor, or on an array if it turns out to be written for NumPy."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "__array", DeprecationWarning)
            values = function(points.clone())
    except _WRONG_KIND as error:
        try:
            return function(points.detach().numpy().copy())
        except _WRONG_KIND as other:
            error.add_note(f"It failed on a NumPy array of the points too: {other!r}")
        raise
    if isinstance(values, Tensor | numbers.Number):
        return values
    # NumPy takes tensors, but not always as it would arrays: a mask of one entry is an index.
    try:
        return function(points.detach().numpy().copy())
    except _WRONG_KIND:
        return values


class Boundary:
    """The faces that one kind of condition holds on, and its data there.

    Attributes:
        index: The numbers of these faces among all faces of the domain.
    """

    def __init__(
        self,
        shape: Shape,
        name: str,
        pieces: list[tuple[Tensor, Datum]],
        value_shape: tuple[int, ...],
    ) -> None:
        owner = torch.full((len(shape.faces),), -1)
        for number, (chosen, _) in enumerate(pieces):
            owner[chosen] = number
        self.index = (owner >= 0).nonzero()[:, 0]
        self.faces, self.normals = shape.faces[self.index], shape.normals[self.index]
        self._owner, self._data = owner[self.index], [datum for _, datum in pieces]
        self._shape, self._name, self._value_shape = shape, name, value_shape

    def __bool__(self) -> bool:
        return len(self.index) > 0

    def values(self, rule: Rule) -> Tensor:
        """The data, in the user's units, at the points of a rule on these faces."""
        points, owner = self._shape.from_reference(rule.points), self._owner[rule.patch]
        values = points.new_zeros(*self._value_shape, len(points))
        for number, datum in enumerate(self._data):
            if (chosen := owner == number).any():
                values[..., chosen] = evaluate(datum, self._name, points[chosen], self._value_shape)
        return values


def assign_faces(
    shape: Shape, conditions: dict[str, Condition | None]
) -> tuple[dict[str, list[tuple[Tensor, Datum]]], Tensor]:
    """Share out the faces: first by predicate, then the rest to a bare datum.

    Returns:
        For each condition its pairs (mask of faces, datum), and the mask of the faces left over.
    """
    free = torch.ones(len(shape.faces), dtype=torch.bool)
    pieces: dict[str, list[tuple[Tensor, Datum]]] = {name: [] for name in conditions}
    bare = {}
    for name, condition in conditions.items():
        if isinstance(condition, Mapping):
            for predicate, datum in condition.items():
                chosen = _select(shape, name, predicate)
                if (twice := chosen & ~free).any():
                    raise ValueError(f"Two conditions claim {_describe(shape, twice)}.")
                pieces[name].append((chosen, datum))
                free = free & ~chosen
        elif condition is not None:
            bare[name] = condition
    if len(bare) > 1:
        raise ValueError(
            f"{' and '.join(bare)} would both cover the whole boundary. Give one of them as "
            "{predicate: datum}; the other then covers the rest."
        )
    for name, datum in bare.items():
        if not free.any():
            raise ValueError(f"The other conditions leave no boundary for {name}.")
        pieces[name].append((free, datum))
        free = torch.zeros_like(free)
    return pieces, free


def _select(shape: Shape, name: str, predicate: Pointwise) -> Tensor:
    """The faces on which a predicate holds."""
    if not callable(predicate):
        raise TypeError(f"A key of {name} must be a function of the points, not {predicate!r}.")
    faces, generator = shape.faces, torch.Generator().manual_seed(0)
    # The predicate of one side may be true at the very end of the next: stay away from the ends.
    t = torch.rand(len(faces) * 64, shape.dim - 1, dtype=torch.float64, generator=generator)
    points, _ = faces.map(torch.arange(len(faces)).repeat_interleave(64), 0.02 + 0.96 * t)
    holds = evaluate(predicate, f"A key of {name}", shape.from_reference(points))
    if ((holds != 0) & (holds != 1)).any():
        raise TypeError(f"A key of {name} must return booleans.")
    holds = holds.reshape(len(faces), -1).bool()
    if (partly := holds.any(1) & ~holds.all(1)).any():
        raise ValueError(
            f"A key of {name} holds on only a part of {_describe(shape, partly)}. Add a vertex, "
            "or split the box, where the condition changes, and compare with a tolerance."
        )
    if not holds.any():
        raise ValueError(f"A key of {name} holds nowhere on the boundary.")
    return holds.all(1)


def _describe(shape: Shape, mask: Tensor) -> str:
    first = shape.faces[mask]
    middle = shape.from_reference(first.origins[0] + first.edges[0].sum(0) / 2)
    return f"the face with midpoint ({', '.join(f'{x:g}' for x in middle.tolist())})"
