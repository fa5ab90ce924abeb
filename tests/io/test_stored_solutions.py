"""What is saved comes back the same, on other ranks too, or is refused by name."""

import random
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, count

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.io.storage.checkpoint import load, resume, save
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import map_nodes
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.parallel import collectively
from qols_fenicsx.problems.problem import carried_problem

FORMAT_1 = Path(__file__).with_name("format1.h5")
HISTORY = [{"level": 0, "estimator": 0.1 + 0.2, "solver": "minres", "error": None}]
EXTRA = {"key": 2**64 - 1, "bound": float("inf"), "note": 'côté "chaud"\n\0'}


def start(dim, order=1, comm=WORLD, hot=4, **keywords):
    """A box with a tagged side, a tagged plane inside, and a tagged half. It may be bent."""
    mesh = box(dim, 2, comm if order == 1 else MPI.COMM_SELF, **keywords)
    if order > 1:
        element = basix.ufl.element("P", mesh.basix_cell(), order, shape=(dim,))
        raised = fem.interpolate_geometry(mesh, fem.coordinate_element(element.basix_element))
        rows = slice(None if comm.rank == 0 else 0)
        cells, x = raised.geometry.dofmaps[0].astype(np.int64), raised.geometry.x[:, :dim]
        mesh = dmesh.create_mesh(comm, cells[rows], element, x[rows])
    facets = dmesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0))
    inner = dmesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    values = np.repeat([hot, 0], [len(facets), len(inner)]).astype(np.int32)
    facets = np.concatenate([facets, inner])
    facet_tags = dmesh.meshtags(mesh, dim - 1, np.sort(facets), values[np.argsort(facets)])
    cell_tags = dmesh.meshtags(mesh, dim, dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.6), 7)
    cell_tags.name = "materials"
    if order > 1:
        mesh.geometry.x[:, 1] += 0.1 * np.sin(3 * mesh.geometry.x[:, 0])
    groups = {"facet_groups": {"hot": 4, 9: (0, 4)}, "cell_groups": {"steel": [7]}}
    return qols.Domain(mesh, facet_tags, cell_tags, **groups)


def graded(domain, rounds):
    """Refined towards the origin."""
    for _ in range(rounds):
        nearest = np.linalg.norm(cell_points(domain.mesh), axis=2).min(axis=1)
        domain = domain.refined(2, np.flatnonzero(nearest < 1e-9))
    return domain


def by_cell(domain, rows):
    """The rows of all ranks, in an order that does not depend on them."""
    comm, lineage = domain.mesh.comm, labelled_of(domain).lineage
    order = np.argsort(np.concatenate(comm.allgather(lineage)))
    return np.concatenate(comm.allgather(rows))[order]


def assert_same_domain(found, expected):
    def facts(domain):
        labelled = labelled_of(domain)
        yield from (labelled.names, labelled.order, labelled.kind, labelled.lineage)
        yield from labelled.cell_values(domain.cell_tags)
        for tag in (0, 4):
            sides = labelled.sides_of(domain.facet_tags.find(tag))
            yield np.isin(np.arange(labelled.names.size), sides).reshape(labelled.names.shape)

    for ours, theirs in zip(facts(found), facts(expected), strict=True):
        assert np.array_equal(by_cell(found, ours), by_cell(expected, theirs))
    ours, theirs = (by_cell(d, map_nodes(d.mesh)) for d in (found, expected))
    assert ours == pytest.approx(theirs, abs=1e-14)
    ours, theirs = (
        set().union(*d.mesh.comm.allgather(bisection_rule.name_of(labelled_of(d).cuts).tolist()))
        for d in (found, expected)
    )
    assert ours == theirs
    assert hierarchy_of(found).initial.num_cells == hierarchy_of(expected).initial.num_cells


def noise(domain, element):
    function = fem.Function(labelled_of(domain).space(element), name="noise")
    function.x.array[:] = np.random.default_rng(domain.mesh.comm.rank).random(len(function.x.array))
    function.x.scatter_forward()
    return function


def samples(domain, function):
    """Values inside each cell, found by DOLFINx's own evaluation."""
    if function.ufl_element().is_mixed:
        return np.hstack([samples(domain, part.collapse()) for part in function.split()])
    cells = np.arange(len(labelled_of(domain).names), dtype=np.int32)
    if function.ufl_element().is_quadrature or function.ufl_element().is_real:
        return by_cell(domain, function.x.array[function.function_space.dofmap.list[cells]])
    dim = domain.mesh.topology.dim
    weights = np.array([0.2, 0.3, 0.35, 0.15])[: dim + 1]
    points = np.zeros((len(cells), 3))
    points[:, :dim] = weights / weights.sum() @ cell_points(domain.mesh)
    size = int(np.prod(function.ufl_shape))
    return by_cell(domain, function.eval(points, cells).reshape(len(cells), size))


def saved(path, domain, **fields):
    return save(path, domain, fields, noise(domain, ("DG", 0)), HISTORY, EXTRA)


def on_first_rank(action, *arguments):
    with collectively(WORLD):
        if WORLD.rank == 0:
            action(*arguments)


def parallel(*values):
    return pytest.param(*values, marks=pytest.mark.parallel)


@pytest.mark.parametrize(
    ("dim", "order", "rounds"), [(2, 1, 0), (2, 1, 3), (3, 1, 3), (2, 4, 0), parallel(3, 3, 1)]
)
def test_a_domain_comes_back_and_refines_alike(shared_tmp_path, dim, order, rounds):
    domain = graded(start(dim, order), rounds)
    u = noise(domain, ("RT", 2))
    path = saved(shared_tmp_path / "new" / "run.h5", domain, u=u)
    stored = load(path, MPI.COMM_SELF)
    assert (stored.history, stored.extra) == (HISTORY, EXTRA)
    assert stored.domain.facet_groups == {"hot": 4, 9: [0, 4]}
    assert stored.domain.cell_tags.name == "materials"
    assert_same_domain(stored.domain, domain)
    assert_same_domain(graded(stored.domain, 1), graded(domain, 1))

    # From one rank to all, onto the first mesh as the user makes it again.
    on_first_rank(lambda: saved(path, stored.domain, **stored.fields))
    first = start(dim, order, ghost_mode=dmesh.GhostMode.none)
    refinement, resumed = resume(path, first)
    assert refinement.coarse is labelled_of(first) and refinement.fine.mesh is resumed.domain.mesh
    assert_same_domain(resumed.domain, domain)
    assert_same_domain(graded(resumed.domain, 1), graded(domain, 1))
    assert samples(resumed.domain, resumed.fields["u"]) == pytest.approx(samples(domain, u), 1e-9)


@pytest.mark.parametrize(("dim", "rounds"), [(2, 1), parallel(3, 0)])
def test_fields_of_any_element(shared_tmp_path, dim, rounds):
    domain = graded(start(dim), rounds)
    cell = domain.mesh.basix_cell()

    def element(*arguments, **keywords):
        return basix.ufl.element(arguments[0], cell, *arguments[1:], **keywords)

    elements = [
        element("P", 4),
        element("P", 3, lagrange_variant=basix.LagrangeVariant.equispaced, shape=(dim,)),
        element("DG", 1, shape=(dim, dim), symmetry=True),
        element("N1curl", 2),
        element("BDM", 2, discontinuous=True),
        basix.ufl.mixed_element([element("RT", 3), element("P", 2, shape=(2,)), element("DG", 0)]),
        basix.ufl.enriched_element([element("P", 1), element("Bubble", dim + 1)]),
        basix.ufl.quadrature_element(cell, degree=3),
        basix.ufl.real_element(cell),
    ]
    fields = {f"../{i} é": noise(domain, e) for i, e in enumerate(elements)}
    path = saved(shared_tmp_path / "run.h5", domain, **fields)
    for stored in (load(path, MPI.COMM_SELF), resume(path, start(dim))[1]):
        assert list(stored.fields) == list(fields)
        for name, field in stored.fields.items():
            assert (field.name, field.ufl_element()) == ("noise", fields[name].ufl_element())
            expected = samples(domain, fields[name])
            assert samples(stored.domain, field) == pytest.approx(expected, abs=1e-10)
        expected = samples(domain, noise(domain, ("DG", 0)))
        assert np.array_equal(samples(stored.domain, stored.indicators), expected)


def test_a_problem_follows_the_refinement(shared_tmp_path):
    path = saved(shared_tmp_path / "run.h5", graded(start(2).refined(1), 20))
    first = start(2).refined(1)
    datum = fem.Function(fem.functionspace(first.mesh, ("P", 1)))
    datum.interpolate(lambda x: 1 + 2 * x[0] - x[1])
    refinement, stored = resume(path, first)
    flux = ufl.dot(ufl.grad(datum), ufl.FacetNormal(first.mesh))
    rest = {lambda x: x[0] > 0.99: datum, lambda x: x[1] % 1 == 0: datum}
    problem = qols.EllipticProblem(first, neumann={"hot": flux}, dirichlet=rest)
    problem = carried_problem(problem, refinement)
    assert problem.domain.mesh is stored.domain.mesh
    assert qols.solve(problem, degree=1).evaluate([[0.1, 0.7]]) == pytest.approx([0.5])


def test_a_straightened_mesh_and_one_with_the_same_cells(shared_tmp_path):
    curved = start(2, 3)
    straight = qols.Domain(curved.mesh, curved.facet_tags, curved.cell_tags, curved=False)
    for domain in (straight, straight.refined(0), straight.refined(2)):
        assert_same_domain(load(saved(shared_tmp_path / "run.h5", domain), WORLD).domain, domain)


@pytest.mark.parallel
def test_two_cells_without_tags(shared_tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(shared_tmp_path))
    assert saved("~/run.h5", qols.Domain(box(2))) == shared_tmp_path / "run.h5"
    domain = load("~/run.h5", WORLD).domain
    assert (count(domain.mesh), domain.facet_tags, domain.cell_tags) == (2, None, None)


def test_another_domain_is_refused(shared_tmp_path):
    path = saved(shared_tmp_path / "run.h5", graded(start(2), 2))
    moved, renamed = start(2), start(2)
    moved.mesh.geometry.x[:] *= 1 + 1e-9
    renamed.cell_groups = {"steel": 8}
    square = box(2, 2, MPI.COMM_SELF).geometry
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    cells = 8 - square.dofmaps[0].astype(np.int64)
    renumbered = dmesh.create_mesh(MPI.COMM_SELF, cells, element, square.x[::-1, :2].copy())
    others = [
        (qols.Domain(renumbered), "another numbering"),
        (start(3), "other cells"),
        (qols.Domain(box(2, 3)), "other cells"),
        (moved, "other coordinates"),
        (start(2).refined(3), "no refinement"),
        (start(2, hot=5), "tags differ"),
        (qols.Domain(box(2, 2)), "tags differ"),
        (renamed, "groups differ"),
    ]
    for domain, cause in others:
        with pytest.raises(ValueError, match=rf"run\.h5: it was made for another domain.*{cause}"):
            resume(path, domain)


@pytest.mark.parallel
def test_damaged_newer_and_foreign_files_are_refused(shared_tmp_path):
    path, data, generator = shared_tmp_path / "bad.h5", FORMAT_1.read_bytes(), random.Random(1)
    cases = [(data.replace(b"format 1", b"format 9"), "newer format 9"), (b"", "not a solution")]
    cases.append((data[512:], "not a solution"))
    for at in [40, 300, len(data) - 1, *generator.sample(range(512, len(data)), 4)]:
        flipped = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        cases += [(data[:at], "damaged or cut off"), (flipped, "damaged or cut off")]
    for content, cause in cases:
        on_first_rank(path.write_bytes, content)
        with pytest.raises(ValueError, match=rf"bad\.h5: .*{cause}"):
            load(path, WORLD)
    with pytest.raises(FileNotFoundError, match="absent"):
        load(shared_tmp_path / "absent.h5", WORLD)


@pytest.mark.parallel
def test_a_failed_save_leaves_the_last_file(shared_tmp_path):
    first = start(2)
    domain = first.refined(1)
    path, u = saved(shared_tmp_path / "run.h5", domain), noise(domain, ("P", 1))
    before = path.read_bytes()
    with pytest.raises(TypeError, match="cannot hold a set"):
        save(path, domain, {}, u, [], {"keys": {1}})
    with pytest.raises(ValueError, match="'v' is not on the domain's mesh"):
        saved(path, domain, v=noise(first, ("P", 1)))
    first.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has been moved"):
        saved(path, domain)
    assert path.read_bytes() == before and list(shared_tmp_path.iterdir()) == [path]


@pytest.mark.parallel
def test_format_1_stays_readable():
    """The file holds `graded(start(2, 2), 2)`, with u = x and the flux (1, 2)."""
    for stored in (load(FORMAT_1, WORLD), resume(FORMAT_1, start(2, 2))[1]):
        domain = stored.domain
        assert_same_domain(domain, graded(start(2, 2), 2))
        assert (stored.history, stored.extra) == (HISTORY, EXTRA)
        x = by_cell(domain, cell_points(domain.mesh)[..., 0]) @ [0.2, 0.3, 0.35] / 0.85
        assert samples(domain, stored.fields["u"]).ravel() == pytest.approx(x)
        assert samples(domain, stored.fields["flux"]) == pytest.approx(np.tile([1, 2], (len(x), 1)))
    with h5py.File(FORMAT_1, locking=False) as file:
        assert file["functions/0"].shape == (count(domain.mesh), 6)
