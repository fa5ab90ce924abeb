"""hypre's cycles for a block: BoomerAMG, and for H(div) and H(curl) its ADS and AMS."""

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.spaces import embeddings
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import HcurlNorm, HdivNorm

IS_AVAILABLE = PETSc.Sys.hasExternalPackage("hypre")


def cycle(ksp: PETSc.KSP, block: Block) -> dict[str, object]:
    """Tell hypre what it must know of the block's space, and return its options."""
    prefix, dim = ksp.getOptionsPrefix(), block.labelled.dim
    if not IS_AVAILABLE:
        option = prefix.removeprefix(block.workspace.prefix)
        raise ValueError(
            f'petsc_options: "{option}pc_type" asks for hypre, but this PETSc was built without '
            "it. conda-forge's has it."
        )
    is_curl = isinstance(block.norm, HcurlNorm)
    kind = "ams" if dim == 2 or is_curl else "ads"
    is_other = block.workspace.given(f"{prefix}pc_hypre_type".removeprefix(block.workspace.prefix))
    if not isinstance(block.norm, HdivNorm | HcurlNorm) or is_other not in (None, kind):
        return {}
    pc = block.workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.HYPRE)
    pc.setHYPREType(kind)
    nodal = block.companion(("P", 1), block.norm)
    scalar = block.companion(("P", block.degree), block.norm)
    fields = embeddings.components(nodal, block)
    # PETSc learns the dimension from the coordinates alone.
    pc.setCoordinates(nodal.space.tabulate_dof_coordinates()[nodal.free, :dim])
    if kind == "ams":
        # In the plane H(div) is H(curl) turned by a right angle, and its curls are gradients.
        derivative = embeddings.gradient if is_curl else embeddings.curl
        pc.setHYPREDiscreteGradient(derivative(scalar, block))
        pc.setHYPRESetInterpolations(dim, ND_Pi_Full=_interleaved(block, fields))
        return {"pc_hypre_ams_cycle_type": 1}
    potential = block.companion(("N1curl", block.degree), block.norm)
    pc.setHYPREDiscreteCurl(embeddings.curl(potential, block))
    pc.setHYPREDiscreteGradient(embeddings.gradient(scalar, potential))
    potentials = _interleaved(potential, embeddings.components(nodal, potential))
    pc.setHYPRESetInterpolations(dim, RT_Pi=fields, ND_Pi_Full=potentials)
    return {"pc_hypre_ads_ams_cycle_type": 1}


def _interleaved(target: Block, components: list[PETSc.Mat]) -> PETSc.Mat:
    """One matrix for all components. petsc4py 3.25 crashes on a list of those into H(curl)."""
    dim, workspace = len(components), target.workspace
    first, entries = components[0].getOwnershipRange()[0], []
    for axis, matrix in enumerate(components):
        starts, columns, values = matrix.getValuesCSR()
        rows = first + np.repeat(np.arange(target.size), np.diff(starts))
        entries.append((rows, dim * columns + axis, values))
    return workspace.sparse(target.size, dim * components[0].getLocalSize()[1], entries)
