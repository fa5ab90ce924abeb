"""How a smooth network gives a solution with kinks, and a flux whose tangential part jumps.

Each level set function adds the inputs z₊ and z₋, which grow from zero on its positive and on its
negative side. The flux is

    q = c q₀ + m q₁ + s S∇b,

where the vectors q₀ and q₁ and the skew matrix S are outputs, and b vanishes on the interfaces.
Wherever s∇b jumps, it does so along the normal n, and n·Sn = 0. So q is in H(div) for any Lipschitz
levels, also at an inclusion's corners, and its divergence needs no second derivative of them.
Neighbouring materials take different outputs for S. With one, the network builds itself a step.

The factors keep the outputs of size one at any contrast: s is the size of the flux in a material,
c is the least s, and m is continuous and falls from s to the lesser s at each interface.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.materials import Level, look_up, materials
from .architectures import TINY
from .forms import Field, Form, dot, total


class Trial(NamedTuple):
    """The solution w, the flux q and its divergence, as forms in the jet of the network."""

    w: Field
    q: list[Form]
    div_q: Form


@dataclass(frozen=True)
class Kinks:
    """The interfaces of a network, which may be none.

    Attributes:
        levels: Functions of (n, d) reference points.
        sizes: For each, a typical radius of its thinner side, and its value that far in.
        scales: The s of each of the `materials`.
    """

    levels: Sequence[Level] = ()
    sizes: Sequence[Sequence[float]] = ()
    scales: dict[int, float] = field(default_factory=dict)

    def inputs(self, x: Tensor) -> Tensor:
        """What the network gets at (n, d) points: these, and then z₊ and z₋ of each interface."""
        columns = [x]
        for level, (_, unit) in zip(self.levels, self.sizes, strict=True):
            z = (level(x) / unit).asinh()[:, None]  # far from a small inclusion, a logarithm
            columns += [z.where(z > 0, 0), -z.where(z <= 0, 0)]
        return torch.cat(columns, dim=1)

    def extra_outputs(self, dim: int) -> int:
        """The number of outputs of q₁ and the two S, which follow those of w and q₀."""
        return dim**2 if self.levels else 0

    def trial(self, x: Tensor) -> Trial:
        """The fields at (n, d) points. They are differentiable in the points, if those ask it."""
        dim = x.shape[1]
        if not self.levels:
            w, *rest = (Field.output(i, dim) for i in range(1 + dim))
            return Trial(w, [p.value for p in rest], total(p.grad[i] for i, p in enumerate(rest)))
        with torch.inference_mode(False), torch.enable_grad():
            y = x if x.requires_grad else x.clone().requires_grad_()
            z = self.inputs(y).T[dim:]
            material = materials(self.levels, y)
            s, m, b = self._factors(material, z[::2] + z[1::2] + TINY)
            *slopes, grad_m, grad_b = (
                torch.autograd.grad(f.sum(), y, None, True, x.requires_grad)[0].T
                for f in (*z, m, b)
            )

        def output(index: int) -> Field:
            own = Field.output(index, dim + len(z))
            chain = [dot(own.grad[dim:], column) for column in zip(*slopes, strict=True)]
            return Field(own.value, [g + h for g, h in zip(own.grad[:dim], chain, strict=True)])

        w, *outputs = map(output, range(1 + dim + self.extra_outputs(dim)))
        c, q, div_q = min(self.scales.values()), [], Form()
        for i in range(dim):
            q0, q1 = outputs[i], outputs[dim + i].times(m if y is x else m.detach(), grad_m)
            q.append(q0.value * c + q1.value)
            div_q += q0.grad[i] * c + q1.grad[i]
        odd = torch.stack([material >> k for k in range(len(self.levels))]).sum(0) % 2
        normals = s * odd * grad_b, s * (1 - odd) * grad_b
        terms = itertools.product(normals, itertools.combinations(range(dim), 2))
        for (normal, (i, j)), entry in zip(terms, outputs[2 * dim :], strict=True):
            q[i], q[j] = q[i] + entry.value * normal[j], q[j] - entry.value * normal[i]
            div_q += entry.grad[i] * normal[j] - entry.grad[j] * normal[i]
        return Trial(w, q, div_q)

    def _factors(self, material: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """s, m and b, from z₊ + z₋ (levels, n). With r the least radius, b = r / (1 + Σ 1/z)."""
        beyond = torch.stack([material, *(material ^ (1 << k) for k in range(len(z)))])
        s = look_up(self.scales, beyond)
        # The shares 1 : 1/z, times the least z, so that their gradients do not cancel.
        least, nearest = z.min(0)
        is_nearest = torch.arange(len(z))[:, None] == nearest
        shares = torch.cat([least[None], (least / z).masked_fill(is_nearest, 1.0)])
        shares = shares / shares.sum(0)
        return s[0], (shares * s.minimum(s[0])).sum(0), min(r for r, _ in self.sizes) * shares[0]
