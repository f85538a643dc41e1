"""Natural convection at Ra 1000: a temperature equation of your own, coupled to `steady`."""

from mpi4py import MPI  # isort: skip (before DOLFINx)
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import cutfem_vp as vp

square = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
S, V = fem.functionspace(square, ("Lagrange", 2)), fem.functionspace(square, ("Lagrange", 2, (2,)))
T, ends, u = fem.Function(S), fem.Function(S), fem.Function(V)
ends.interpolate(lambda x: 1 - x[0])
held = fem.dirichletbc(ends, fem.locate_dofs_geometrical(S, lambda x: abs(x[0] - 0.5) > 0.499))
t, s = ufl.TrialFunction(S), ufl.TestFunction(S)
transport = (ufl.dot(u, ufl.grad(t)) * s + ufl.dot(ufl.grad(t), ufl.grad(s))) * ufl.dx
options = {"petsc_options_prefix": "heat_", "petsc_options": {"pc_type": "lu"}}
heat = LinearProblem(transport, ufl.ZeroBaseForm((s,)), bcs=[held], u=T, **options)
heat.solve()

fluid = vp.Newtonian(viscosity=0.71, density=1, body_force=(0, 710 * T))  # or any other fluid
case = vp.Case(domain=vp.Domain(lower=(0, 0), upper=(1, 1)), fluid=fluid)
flow = None
for _ in range(4):
    flow = vp.solve(case, "steady", n=16, start=flow)  # with the present values of T
    u.x.array[:] = flow.interpolate(V).x.array
    heat.solve()

nusselt = square.comm.allreduce(fem.assemble_scalar(fem.form((u[0] * T - T.dx(0)) * ufl.dx)))
if square.comm.rank == 0:
    print(f"The Nusselt number is {nusselt:.3f}.")
assert abs(nusselt - 1.118) < 0.003  # de Vahl Davis, 1983
