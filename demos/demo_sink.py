import qols_fenicsx as qols

domain = qols.read_mesh("demos/meshes/sink.step")  # In mm, with named solids and faces.
problem = qols.EllipticProblem(
    domain,
    diffusion={"aluminium": 0.2, "copper": 0.4},  # W/(mm K)
    neumann={"chip": qols.total(25.0)},  # W
    convection={"air": (1e-4, 25.0)},  # W/(mm² K), and °C
)
chip = qols.goals.boundary_mean("chip")
solution = qols.adapt(problem, goal=chip, accuracy=1e-4, progress=False)
temperature = solution.measure(chip)
if domain.mesh.comm.rank == 0:
    print(temperature)
