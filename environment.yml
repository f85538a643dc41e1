# DOLFINx from conda-forge, with what cutfem-vp needs beside it. In a clone:
#   conda env create -f environment.yml && conda activate cutfem-vp
#   python scripts/install_beside_dolfinx.py
name: cutfem-vp
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py
  - python-gmsh
  - pip
