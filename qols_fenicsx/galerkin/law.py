"""A material law, written once in UFL. Its tangents come from differentiation.

The law takes (u, ∇u, p) to a flux and a source, and stands for ∫ flux:∇v + source·v. Arrays have
an axis for the components of u, even if that is a scalar.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss, is_varying
from qols_fenicsx.quadrature.template import Template
from qols_fenicsx.spaces.norms import H1Norm, StrainNorm

type VolumeLaw = Callable[[Expr, Expr, Expr], tuple[Expr, Expr | float]]
type FacetLaw = Callable[[Expr], BoundaryField]

# Entries of a tangent below this share of its largest are round-off.
_ZERO = 1e-12
# So many numbers are worked on together, and stay in the processor's cache.
CHUNK = 400_000


class State(NamedTuple):
    """A solution as piecewise polynomials: u as (component, cell, node), and any pressure."""

    u: np.ndarray
    pressure: np.ndarray | None = None


class Moduli(NamedTuple):
    """Means of the tangent on each cell, which scale estimators and preconditioners.

    Attributes:
        conductivity: The matrix that one component of u sees, as (cell, axis, axis).
        shear: The weight of a gradient or a strain without trace: 2μ for a solid.
        bulk: The weight of the divergence: Lamé's λ.
        spin: What resists a rotation. It is zero for a law of the strain.
        reaction: The weight of u itself.
    """

    conductivity: np.ndarray
    shear: np.ndarray
    bulk: np.ndarray
    spin: np.ndarray
    reaction: np.ndarray


@dataclass(frozen=True, eq=False)
class Law:
    """The form ∫ flux:∇v + source·v + ∮ outflow·v + ∮ crossing [v].

    Attributes:
        labelled: The mesh.
        shape: The shape of u.
        volume: Gives the flux and the source, from u, its gradient and the pressure.
        facets: Gives the outflow on some facets, from u.
        joints: Gives what crosses the joints, from the jump [u] of a scalar u.
        weight: A factor of all three, such as 2πr for a body of revolution.
        mass: The factor of the derivative in time: a capacity, or a density. It is None if it
            depends on u.
    """

    labelled: LabelledMesh
    shape: tuple[int, ...]
    volume: VolumeLaw
    facets: FacetLaw | None = None
    joints: FacetLaw | None = None
    weight: Expr | float = 1
    mass: Any = 1

    @property
    def components(self) -> int:
        """The number of components of u."""
        return self.shape[0] if self.shape else 1

    @cached_property
    def frames(self) -> Frames:
        """The frames of the mesh, with the joints. All degrees share them."""
        return Frames(self.labelled, self.contact)

    @cached_property
    def robin(self) -> BoundaryField:
        """The tangent of the outflow: a scalar, or a matrix for a vector u."""
        return self._facet_tangent(self.facets)

    @cached_property
    def contact(self) -> BoundaryField:
        """The conductance of the joints."""
        return self._facet_tangent(self.joints)

    @cached_property
    def outflows(self) -> list[tuple[Part, Template]]:
        """Each part of the outflow, with its template in u. A nonlinear law needs these."""
        u, mesh = self._unknowns[0], self.labelled.mesh
        parts = self.facets(u).parts if self.facets else ()
        return [(part, Template(mesh, [self.weight * part.value], [u])) for part in parts]

    @property
    def coefficients(self) -> list[Expr]:
        """The data in the cells."""
        return self._template.data

    @property
    def stiffness_data(self) -> list[Expr]:
        """Those that multiply the gradient in the flux."""
        return self._template.data_in(self._tangents[0, 0])

    @property
    def is_linear(self) -> bool:
        """Whether no tangent depends on the unknowns."""
        on_facets = (part.value for part in (self.robin | self.contact).parts)
        tangents = [*self._tangents.values(), *on_facets]
        return not any(self._template.has_arguments(tangent) for tangent in tangents)

    def flux(self, at: Points, state: State) -> np.ndarray:
        """The flux, as (component, axis, entity, point)."""
        return self._values(self._template.results[0], at, state)

    def source(self, at: Points, state: State) -> np.ndarray | None:
        """The source, as (component, entity, point); or None if the law has none."""
        source = self._template.results[1]
        return None if isinstance(source, ufl.classes.Zero) else self._values(source, at, state)

    def dilatation(self, at: Points, state: State) -> np.ndarray:
        """The change of volume on which the pressure works: mostly div u."""
        return self._template.at(at)(self._dilatation, self._arguments_at(at, state))

    def tangents(self, at: Points, step: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The derivative of (flux, source) by (∇u, u), on runs of so many cells. Collective.

        It is shaped (component, axis, component, axis, cell, point). The source and u take a
        further, last axis, unless the law is a flux of the gradient alone.
        """
        c, d, values = self.components, self.labelled.dim, self._template.at(at)
        size = d + (set(self._tangents) != {(0, 0)})
        for run in (slice(start, start + step) for start in range(0, len(at.cells), step)):
            blocks = {key: values(block, run=run) for key, block in self._tangents.items()}
            points = max(block.shape[-1] for block in blocks.values())
            tangent = np.zeros((c, size, c, size, len(at.cells[run]), points))
            for (row, column), block in blocks.items():
                own = tangent[:, self._axes(row), :, self._axes(column)]
                own[...] = block.reshape(*own.shape[:4], *block.shape[-2:])
            yield run, tangent

    def coupling(self, at: Points) -> np.ndarray:
        """The derivative of the dilatation by (∇u, u), as (component, axis, cell, point)."""
        values = self._template.at(at)
        by_gradient, by_u = (values(self._derivative(self._dilatation, i)) for i in (0, 1))
        points = max(by_gradient.shape[-1], by_u.shape[-1])
        coupling = np.empty((self.components, self.labelled.dim + 1, len(at.cells), points))
        coupling[:, :-1], coupling[:, -1] = by_gradient, by_u
        return coupling

    @cached_property
    def moduli(self) -> Moduli:
        """The means of the tangent. Collective."""
        c, d, count = self.components, self.labelled.dim, len(self.frames)
        found = Moduli(np.empty((count, d, d)), *np.zeros((4, count)))
        at = self._samples()
        for run, tangent in self.tangents(at, CHUNK // (c * d) ** 2):
            mean = at.mean(tangent)
            C = mean[:, :d, :, :d]
            found.conductivity[run] = np.einsum("aiajn->nij", C) / c
            found.shear[run] = (direct := np.einsum("aiain->n", C)) / (c * d)
            if mean.shape[1] > d:
                found.reaction[run] = np.einsum("aan->n", mean[:, d, :, d]) / c
            if c == d:
                crossed, swelling = np.einsum("aiian->n", C), np.einsum("aabbn->n", C) / d
                found.shear[run] = (direct + crossed - 2 * swelling) / (d * d + d - 2)
                found.bulk[run] = (swelling - found.shear[run]) / d
                found.spin[run] = (direct - crossed) / (d * d - d)
        return found

    @cached_property
    def norm(self) -> H1Norm:
        """An isotropic norm that is near the law's energy. It chooses the preconditioner."""
        moduli, labelled = self.moduli, self.labelled
        shear, noise = labelled.cellwise(moduli.shear), _ZERO * moduli.conductivity[:, 0, 0]
        has_bulk = anywhere(labelled.comm, np.abs(moduli.bulk) > noise)
        bulk = labelled.cellwise(moduli.bulk) if has_bulk else None
        if self.shape == (labelled.dim,) and not anywhere(labelled.comm, moduli.spin > noise):
            return StrainNorm(shear, divergence=labelled.cellwise(moduli.bulk))
        return H1Norm(shear, divergence=bulk)

    def flaw(self, has_pressure: bool) -> str | None:
        """Why this is no symmetric bilinear form, if samples of it show that. Collective."""
        if not self.is_linear:
            return "its law is not linear"
        if has_pressure == isinstance(self._dilatation, ufl.classes.Zero):
            return "its law must hold the pressure if it is incompressible, and only then"
        at, comm, c = self._samples(), self.labelled.comm, self.components
        rest = State(np.zeros((c, len(self.frames), self.labelled.dim + 1)))
        loads = [self.flux(at, rest), self.source(at, rest)]
        outflow = self.facets(ufl.zero(*self.shape)).parts if self.facets else ()
        loads += [self._samples(part.sides).data(part.value) for part in outflow]
        if anywhere(comm, any(load is not None and load.any() for load in loads)):
            return "its law has a term without u, which belongs in source or inflow"
        pairs = [(t, t.transpose(2, 3, 0, 1, 4, 5)) for _, t in self.tangents(at, CHUNK)]
        springs = (self._samples(part.sides).data(part.value) for part in self.robin.parts)
        pairs += [(k, k.swapaxes(0, 1)) for k in springs if self.shape and k.size]
        if anywhere(comm, any(np.abs(a - b).max() > _ZERO * np.abs(a).max() for a, b in pairs)):
            return "its law is not symmetric"
        return None

    def transposed(self) -> "Law":
        """The law of the adjoint, as far as the cells go."""

        def volume(z: Expr, gradient: Expr, p: Expr) -> tuple[Expr, Expr]:
            u, slope, _ = self._unknowns
            flux, source = self.volume(u, slope, p)
            work = ufl.inner(flux, gradient) + _inner(source, z)
            return ufl.diff(work, slope), ufl.diff(work, u)

        fields = self.labelled, self.shape, volume, self.facets, self.joints
        return Law(*fields, self.weight, self.mass)

    @cached_property
    def _unknowns(self) -> tuple[Expr, Expr, Expr]:
        """The symbols for u, its gradient and p."""
        mesh = self.labelled.mesh
        u, gradient, p = (
            ufl.Coefficient(
                ufl.FunctionSpace(
                    mesh.ufl_domain(), basix.ufl.element("P", mesh.basix_cell(), 1, shape=shape)
                )
            )
            for shape in (self.shape, (*self.shape, self.labelled.dim), ())
        )
        return u, gradient, p

    @cached_property
    def _template(self) -> Template:
        u, gradient, _ = self._unknowns
        flux, source = self.volume(*self._unknowns)
        source = source if isinstance(source, Expr) or source else ufl.zero(*self.shape)
        for name, value, wanted in (("flux", flux, gradient), ("source", source, u)):
            if (shape := ufl.as_ufl(value).ufl_shape) != wanted.ufl_shape:
                raise ValueError(
                    f"The {name} of a law must have the shape {wanted.ufl_shape}, not {shape}."
                )
        results = [self.weight * ufl.as_ufl(value) for value in (flux, source)]
        return Template(self.labelled.mesh, results, self._unknowns)

    @cached_property
    def _tangents(self) -> dict[tuple[int, int], Expr]:
        """The derivatives of (flux, source) by (∇u, u), less those that are plainly zero."""
        blocks = {
            (row, column): self._derivative(result, column)
            for row, result in enumerate(self._template.results)
            for column in (0, 1)
        }
        is_zero = {key: isinstance(block, ufl.classes.Zero) for key, block in blocks.items()}
        return {key: block for key, block in blocks.items() if key == (0, 0) or not is_zero[key]}

    @cached_property
    def _dilatation(self) -> Expr:
        (flux, source), (u, gradient, p) = self._template.results, self._unknowns
        return expand_derivatives(-ufl.diff(ufl.inner(flux, gradient) + _inner(source, u), p))

    def _derivative(self, expression: Expr, by: int) -> Expr:
        """The derivative by the gradient (0) or by u (1)."""
        variable = self._unknowns[1 - by]
        if not self._template.has_arguments(expression, [variable]):
            return ufl.zero(*expression.ufl_shape, *variable.ufl_shape)
        return expand_derivatives(ufl.diff(expression, variable))

    def _facet_tangent(self, law: FacetLaw | None) -> BoundaryField:
        if law is None:
            return BoundaryField(self.labelled.mesh)
        u = self._unknowns[0]
        return law(u).map(lambda outflow: self.weight * expand_derivatives(ufl.diff(outflow, u)))

    def _axes(self, block: int) -> slice:
        """Where the gradient (0) or the value (1) lies along an axis of a tangent."""
        return slice(self.labelled.dim, None) if block else slice(self.labelled.dim)

    def _samples(self, sides: np.ndarray | None = None) -> Points:
        """A few points in every cell, or on some sides."""
        frames, dim = self.frames, self.labelled.dim
        if sides is not None:
            return Points(frames, gauss(dim - 1, 2), sides)
        rule = gauss(dim, 1 + any(map(is_varying, self.coefficients)))
        return Points(frames, rule, np.arange(len(frames)))

    def _values(self, expression: Expr, at: Points, state: State) -> np.ndarray:
        values = self._template.at(at)(expression, self._arguments_at(at, state))
        return values if self.shape else values[None]

    def _arguments_at(self, at: Points, state: State) -> list[Callable[[], np.ndarray]]:
        own = slice(None) if self.shape else 0
        return [
            lambda: at.value(state.u)[own],
            lambda: gradient_at(at, state.u)[own],
            lambda: np.zeros((1, 1)) if state.pressure is None else at.value(state.pressure),
        ]


def gradient_at(at: Points, u: np.ndarray) -> np.ndarray:
    """The gradient of piecewise polynomials, as (component, axis, entity, point)."""
    return np.einsum("ij...,ic...->cj...", at.inverse, at.gradient(u))


def laws_of(norm: H1Norm, has_pressure: bool) -> tuple[VolumeLaw, FacetLaw | None]:
    """The laws whose form is a norm's inner product, less ∫ p div v if there is a pressure."""

    def weighted(field: Expr, weight: Expr | float) -> Expr:
        return ufl.dot(field, weight) if ufl.as_ufl(weight).ufl_shape else weight * field

    def volume(u: Expr, gradient: Expr, p: Expr) -> tuple[Expr, Expr | float]:
        part = ufl.sym if isinstance(norm, StrainNorm) else ufl.as_ufl
        flux = part(weighted(part(gradient), norm.gradient))
        if norm.divergence is not None:
            flux += norm.divergence * ufl.tr(gradient) * ufl.Identity(len(u))
        if has_pressure:
            flux -= p * ufl.Identity(len(u))
        return flux, 0 if norm.value is None else weighted(u, norm.value)

    boundary = norm.boundary
    return volume, (lambda u: boundary.map(lambda k: weighted(u, k))) if boundary else None


def _inner(source: Expr | float, v: Expr) -> Expr | float:
    return ufl.inner(source, v) if isinstance(source, Expr) else 0
