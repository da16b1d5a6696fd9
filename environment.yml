# The official DOLFINx, with the compiled libraries that the package needs. `pip install .` adds
# those in pure Python. See docs/install.md.
name: sdg-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12,<3.14
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py>=3.25
  - openmpi
  - h5py
  - matplotlib-base
  - numba=0.68
  - psutil
  - scipy>=1.15
  - pip
