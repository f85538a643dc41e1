"""A Bingham fluid at Bi 100 in a lid-driven cavity, from rest, in a DOLFINx script of your own."""

from mpi4py import MPI  # isort: skip (before DOLFINx)
import numpy as np
import ufl
from dolfinx import fem, mesh

import cutfem_vp as vp

square = mesh.create_unit_square(MPI.COMM_WORLD, 20, 20, mesh.CellType.quadrilateral)
square.geometry.x[:] = np.sin(np.pi / 2 * square.geometry.x) ** 2  # fine at the walls
V, Q = fem.functionspace(square, ("Lagrange", 2, (2,))), fem.functionspace(square, ("Lagrange", 1))
u, p, lid = fem.Function(V), fem.Function(Q), fem.Function(V)
lid.interpolate(lambda x: [(x[1] > 1 - 1e-9) & (abs(x[0] - 0.5) < 0.5 - 1e-9), 0 * x[0]])
walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, walls))]

fluid = vp.Bingham(viscosity=1, yield_stress=100, regularization=1e-3)
problem = vp.ViscoplasticProblem(fluid, [u, p], bcs=bcs)
problem.solve()


def integral(integrand):
    return square.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=4))))


stress = fluid.ufl_stress(u)  # the law, for any form of yours
rigid = integral(ufl.conditional(ufl.inner(stress, stress) / 2 < 100**2, 1, 0))
energy = integral(ufl.dot(u, u) / 2)
if square.comm.rank == 0:
    print(f"In {problem.steps} steps: {rigid:.0%} is unyielded, and the energy is {energy:.5f}.")
assert abs(energy / 0.005065 - 1) < 0.01  # as `steady` finds it on cut cells
