"""The heat that crosses an interface, written as the goal L(u) + ℓ(Z) - B(u, Z).

This is "The heat through an interface" in docs/certificate.md. On joints it is L(u) = ∮ h g [u].
On bonded facets it comes from a step in Z: that is a continuous z, less the indicator of the cells
into which the heat enters.
"""

import copy
from typing import NamedTuple

import numpy as np
import ufl

from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.mesh.pieces import regions_between
from qols_fenicsx.parallel import anywhere, gathered
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import floating_pieces
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.integrals import GEOMETRY_DEGREE, cell_weights


class Crossing(NamedTuple):
    """The problem that z solves, the indicator on each owned cell, and the jump g."""

    problem: EllipticProblem
    step: np.ndarray
    jump: BoundaryField


def crossing(problem: EllipticProblem, entered: np.ndarray) -> Crossing | str:
    """The adjoint of the heat that enters through some sides; or why no bound applies."""
    hierarchy = hierarchy_of(problem.domain)
    labelled, joints = hierarchy.labelled, problem.contact.sides
    held = (problem.dirichlet | problem.neumann | problem.robin).sides
    if anywhere(labelled.comm, np.isin(entered, held)):
        raise ValueError(
            "goals.flux: a condition lies between the two materials, so what leaves the one is "
            "not what enters the other. The facets' tag gives the sum of both."
        )
    bonded = np.setdiff1d(entered, joints)
    inside: np.ndarray = np.zeros(len(labelled.names))
    if anywhere(labelled.comm, len(bonded) > 0):
        if problem.advection is not None:
            return "with advection, no bound is proven for the flux between two materials"
        both = labelled.sides_of(labelled.cell_facets.ravel()[bonded])
        regions = regions_between(labelled, np.union1d(both, joints))
        own = np.unique(regions[labelled.cells_of(bonded)])
        inside = 1.0 * np.isin(regions, np.concatenate(gathered(labelled.comm, own)))
        if anywhere(labelled.comm, inside[labelled.cells_of(np.setdiff1d(both, bonded))]):
            return "the two materials are also bonded through a third, which no bound tells apart"

    adjoint, indicator = copy.copy(problem), labelled.cellwise(inside)
    adjoint.dirichlet = problem.dirichlet.map(lambda _: indicator)
    adjoint.neumann = problem.neumann.map(lambda _: ufl.zero())
    adjoint.robin = problem.robin.map(lambda pair: ufl.as_vector([pair[0], pair[0] * indicator]))
    adjoint.source = None if problem.reaction is None else problem.reaction * indicator
    adjoint.source_flux = None
    frames = Frames(labelled, problem.contact)
    jump = BoundaryField(labelled.mesh)
    if frames.joints is not None:
        drop = -1.0 * np.isin(frames.joints.sides, entered)
        jump = _jump_of(frames, drop)
        adjoint.free_jump = _jump_of(frames, drop + inside[frames.joints.cells])

    # Where nothing fixes the level of u, the mean of Z must be zero, as that of z is.
    if (floating := floating_pieces(problem)).any():
        volumes = cell_weights(labelled, GEOMETRY_DEGREE).sum(axis=1)
        means = floating * hierarchy.piece_sums(inside * volumes) / hierarchy.piece_sums(volumes)
        inside = inside - means[hierarchy.pieces]
    return Crossing(adjoint, inside, jump)


def _jump_of(frames: Frames, values: np.ndarray) -> BoundaryField:
    """The jump of whole numbers that are given on the sides of the joints."""
    assert frames.joints is not None
    mesh, jumps = frames.labelled.mesh, frames.joints.difference(values)
    present = np.unique(np.concatenate(gathered(mesh.comm, np.unique(jumps))))
    parts = (Part(frames.joints.sides[jumps == g], Constant(mesh, g)) for g in present if g)
    return BoundaryField(mesh, tuple(parts))
