# The FEniCS project's DOLFINx, with the versions that the tests pass with:
#   conda env create -f environment.yml && conda activate qols && pip install .
# For an extra, remove its "#name" from the lines below. ./run and the Docker image do the same.
name: qols
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11.0
  - mpich=5.0.1
  - petsc=3.25.4=real*
  - slepc4py=3.25.1
  - h5py=3.16.0
  - numpy=2.5.4
  - scipy=1.18.1
  # Otherwise PyTorch would bring MKL, and an extra would change the last digits of all results.
  - libblas=*=*openblas
  # Otherwise VTK would bring an old SQLite, which overwrites the one that Python needs.
  - sqlite=3.53.4
#cad  - python-gmsh=4.15.2
#plot  - matplotlib-base=3.11.2
#plot  - mesalib=26.2.3
#plot  - pyvista=0.49.0
#nn  - pytorch-cpu=2.13.0
#nn  - tqdm=4.70.1
