"""DOLFINx's functions in the place of formulas."""

from mpi4py import MPI  # isort: skip (before DOLFINx)
import pickle

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pytest import approx

import cutfem_vp as vp


def function(domain, values, element=("P", 2, (2,))):
    made = fem.Function(fem.functionspace(domain, element))
    made.interpolate(values)
    return made


def as_force(field):
    return vp.Newtonian(viscosity=1, body_force=field).body_force


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_function_has_its_own_values_anywhere_on_a_distorted_mesh(cell):
    kind = mesh.CellType[cell]
    size = mesh.cell_dim(kind)
    create = mesh.create_unit_square if size == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_SELF, *[3] * size, kind)
    x = domain.geometry.x
    x[:, 0] += x[:, 0] * (1 - x[:, 0]) * x[:, 1] / 2
    matrix = np.arange(size**2).reshape(size, size)
    field = as_force(function(domain, lambda x: matrix @ x[:size] ** 2, ("P", 2, (size,))))
    points = np.random.default_rng(0).random((500, size))
    for each in field, pickle.loads(pickle.dumps(field)):
        assert each(points, 0.0) == approx(points**2 @ matrix.T, abs=1e-10)
    assert field(np.full((1, size), 9.0), 0.0)[0] == approx(matrix.sum(axis=1))


def test_parts_of_functions_and_other_elements_serve_too():
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 0)]
    mixed = fem.Function(fem.functionspace(square, basix.ufl.mixed_element(parts)))
    mixed.sub(0).interpolate(lambda x: [x[1], 2 * x[0]])
    mixed.sub(1).interpolate(lambda x: 3.0 + (x[0] > 0.5))
    points = np.array([[0.1, 0.3], [0.8, 0.6]])
    assert as_force(mixed.sub(0))(points, 0.0) == approx(points[:, ::-1] * [1, 2])
    assert as_force(("t + y", mixed.sub(1)))(points, 1.0) == approx(np.array([[1.3, 3], [1.6, 4]]))
    with pytest.raises(vp.InputError, match=r"body_force: is of a mixed space"):
        as_force(mixed)
    with pytest.raises(vp.InputError, match=r"body_force: holds a test or trial function"):
        as_force(ufl.TestFunction(mixed.function_space))


@pytest.mark.parametrize(
    ("solver", "error"), [("steady", 1e-5), ("dolfinx", 1e-8), ("projection", 0.02)]
)
def test_every_solver_takes_the_present_values(solver, error, tmp_path):
    strip = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (2, 1)], (3, 2))
    inflow = function(strip, lambda x: [0 * x[0], 0 * x[0]])
    weight = function(strip, lambda x: x[1], ("P", 1))
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(2, 1)),
        fluid=vp.Newtonian(viscosity=1),
        boundaries={"x_lower": {"value": inflow}, "x_upper": "outflow"},
        outputs={"moment": {"integral": weight}},
    )
    inflow.interpolate(lambda x: [6 * x[1] * (1 - x[1]), 0 * x[0]])
    result = vp.solve(case, solver, n=16 if solver == "projection" else 4)
    inflow.x.array[:] = 0
    assert result.pressure_drop == approx(24, rel=error)
    assert result.outputs["moment"] == approx(1)
    result.save(tmp_path / "result.vtkhdf")
    stored = vp.load_result(tmp_path / "result.vtkhdf").case
    assert stored.faces[0].velocity(np.array([[0, 0.5]]))[0] == approx([1.5, 0])


def test_a_level_set_is_a_shape_and_a_mesh_in_other_units_is_noticed():
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    level = function(square, lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09, ("P", 2))
    disc = vp.SignedDistance(function=level, lower=(0, 0), upper=(1, 1))
    assert disc.distance([[0.5, 0.85]]) == approx([0.05], rel=1e-3)
    fluid = vp.Newtonian(viscosity=1, body_force=(level, 0))
    case = vp.Case(domain=vp.Domain(lower=(0, 0), upper=(1000, 1000)), fluid=fluid)
    assert any("the mesh of fluid.body_force lacks 100%" in each for each in case.warnings)
