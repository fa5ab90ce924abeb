"""Forces from the weak form, as the virtual work of a residual.

For any z that equals a motion e on some supports and vanishes on the others, ℓ(z) - B(u, z) is the
work along e of the force on those supports. That converges twice as fast as the traction itself,
and for a Galerkin solution the forces on all supports balance the load exactly.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.galerkin import sliding
from qols_fenicsx.galerkin.boundary_fit import BoundaryFit
from qols_fenicsx.galerkin.weak_form import Dirichlet, WeakForm, vector_at
from qols_fenicsx.galerkin.weak_residual import Quadrature, WeakResidual, outflow
from qols_fenicsx.parallel import summed
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import nodes
from qols_fenicsx.quadrature.points import Points, Rule, dot, times
from qols_fenicsx.spaces.lagrange import LagrangeSpace


def held_at(form: WeakForm, motion: BoundaryField) -> tuple[Dirichlet, ...]:
    """A form's conditions, with the values of a motion on its facets and zero elsewhere."""
    conditions = []
    for part, projector in form.dirichlet:
        rest = Part(np.setdiff1d(part.sides, motion.sides), ufl.zero(*form.shape), part.is_interior)
        moving = [own._replace(sides=np.intersect1d(part.sides, own.sides)) for own in motion.parts]
        conditions += [Dirichlet(own, projector) for own in (rest, *moving)]
    return tuple(conditions)


def reaction(
    form: WeakForm, fields: dict[str, fem.Function], motion: BoundaryField
) -> tuple[float, float]:
    """`virtual_work` without an adjoint: z is the motion itself, less its fit on other supports."""
    frames, degree = form.frames, fields["u"].ufl_element().embedded_superdegree
    space, (whole,) = LagrangeSpace(frames, degree, form.shape), motion.parts
    z, others = fem.Function(space.space), np.setdiff1d(frames.labelled.boundary, whole.sides)
    with closing(Workspace(frames.labelled.comm)) as workspace:
        rest = held_at(form, BoundaryField(motion.mesh, (whole._replace(sides=others),)))
        fit = BoundaryFit(workspace, form, space)(replace(form, dirichlet=rest))[0]
    at = Points(frames, Rule(nodes(frames.dim, degree), np.ones(1)), np.arange(len(frames)))
    space.values(z)[space.nodes] = np.moveaxis(at.data(whole.value), 0, -1)
    z.x.scatter_forward()
    space.values(z)[:] -= fit
    return virtual_work(form, Quadrature(frames, degree), fields, z, motion)


def virtual_work(
    form: WeakForm,
    quadrature: Quadrature,
    fields: dict[str, fem.Function],
    z: fem.Function,
    motion: BoundaryField,
) -> tuple[float, float]:
    """The work along a motion of the force on its facets, and the size of its terms.

    Args:
        form: The problem.
        quadrature: Rules for the degree of the fields.
        fields: Its solution.
        z: A function of the same degree that is near the motion on those facets, and near zero
            on the other supports. The traction of the solution makes up for the difference.
        motion: The motion.
    """
    frames, u = quadrature.frames, fields["u"]
    state, virtual = form.state(fields), form.state(fields | {"u": z}).u
    if form.tractions.follower is not None:
        form = replace(
            form,
            loads=form.loads._replace(inflow=form.loads.inflow | form.tractions.follower(u)),
        )
    space = LagrangeSpace(frames, frames.degree(virtual), form.shape)
    residual = WeakResidual(form, quadrature).vector(state, space)
    terms = [(residual * space.values(z))[: space.owned].ravel()]
    for part, _ in held_at(form, motion) if motion else ():
        at = quadrature.sides(part)
        miss = vector_at(at, part.value) - at.value(virtual)
        held = times(form.projectors(at), miss)
        terms.append(-at.mean(dot(sliding.traction(form, at, state), held)))
    terms += sliding.pressure_work(replace(form, dirichlet=held_at(form, motion)), state)
    for moving in motion.parts:
        for sign, parts in ((-1, form.loads.inflow.parts), (1, form.law.robin.parts)):
            for part in parts:
                at = quadrature.sides(part._replace(sides=np.intersect1d(part.sides, moving.sides)))
                load = outflow(part, at, state) if sign > 0 else at.measure * at.data(part.value)
                terms.append(sign * at.mean(dot(load, at.data(moving.value))))
        if form.tractions.excess is not None:
            at = quadrature.sides(moving)
            terms.append(
                -at.mean(at.measure * at.data(ufl.dot(form.tractions.excess(u), moving.value)))
            )
    work, size = summed(
        frames.labelled.comm, [sum(map(np.sum, terms)), sum(np.abs(t).sum() for t in terms)]
    )
    return float(work), float(size)
