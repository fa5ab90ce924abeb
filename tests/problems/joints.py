"""Domains with joints, for the tests of `contact`."""

import numpy as np
from dolfinx import mesh as dmesh
from helpers import side

import qols_fenicsx as qols

LEFT, RIGHT = 11, 12


def layers(mesh, cuts=(0.5,), on_joint=lambda x: True):
    """A unit box with the materials 1, 2, ... between the planes x = cuts.

    Facets on those planes have the tags 1, 2, ... where they pass `on_joint`.
    """
    dim = mesh.topology.dim
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0], 0].mean(axis=1)
    materials = dmesh.meshtags(
        mesh, dim, cells, 1 + np.searchsorted(cuts, centres).astype(np.int32)
    )
    planes = {i + 1: lambda x, c=c: side(0, c)(x) & on_joint(x) for i, c in enumerate(cuts)}
    planes |= {LEFT: side(0, 0), RIGHT: side(0, 1)}
    found = {tag: dmesh.locate_entities(mesh, dim - 1, test) for tag, test in planes.items()}
    facets = np.concatenate(list(found.values()))
    tags = np.repeat(list(found), list(map(len, found.values()))).astype(np.int32)
    order = np.argsort(facets)
    return qols.Domain(mesh, dmesh.meshtags(mesh, dim - 1, facets[order], tags[order]), materials)
