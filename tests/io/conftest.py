import pytest
from meshfiles import on_first_rank


@pytest.fixture
def gmsh():
    """Gmsh's module, in a fresh and quiet session."""
    try:
        import gmsh
    except OSError as error:
        pytest.skip(f"Gmsh lacks a system library: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.fixture
def from_gmsh(gmsh, shared_tmp_path):
    """A function that meshes two unit blocks side by side, and returns the file."""

    def build(path, dim, version, binary, groups, options):
        gmsh.clear()
        occ = gmsh.model.occ
        blocks = [
            (dim, occ.addRectangle(x, 0, 0, 1, 1) if dim == 2 else occ.addBox(x, 0, 0, 1, 1, 1))
            for x in (0, 1)
        ]
        occ.fragment(blocks[:1], blocks[1:])
        occ.synchronize()

        def group(d, number, name, *ranges):
            boxes = [(low - 0.1, -1, -1, high + 0.1, 2, 2) for low, high in ranges]
            found = [e for box in boxes for _, e in gmsh.model.getEntitiesInBoundingBox(*box, d)]
            gmsh.model.addPhysicalGroup(d, found, number, name)

        if groups:
            group(0, 1, "corners", (0, 0))
            group(dim - 1, 1, "côté chaud", (0, 0))
            group(dim - 1, 2, "ends", (0, 0), (2, 2))
            group(dim - 1, 3, "", (1, 1))
            group(dim, 1, "steel", (0, 1))
        if groups == "all":
            group(dim, 7, "", (0, 2))
        settings = {"MeshSizeMin": 0.6, "MshFileVersion": version, "Binary": binary} | options
        for name, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))

    def write(dim=2, version=4.1, binary=False, groups="all", suffix=".msh", **options):
        path = shared_tmp_path / f"two blocks{suffix}"
        on_first_rank(build, path, dim, version, binary, groups, options)
        return path

    return write
