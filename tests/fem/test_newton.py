"""The tangent, and convergence from rest over the whole range of fluids."""

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx

import cutfem_vp as vp
from benchmarks import reference_values as reference
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.meshing import mesh_case
from cutfem_vp.fem.options import Options
from cutfem_vp.fem.solving.planning import choose_frame
from cutfem_vp.rheology import tanh
from tests.fem.helpers import solve


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (vp.cases.cylinder(10, reynolds=5, regularization=0.1), {}),
        (vp.cases.sphere(10, regularization=0.1), {"axisymmetric": True}),
        (vp.cases.sphere(10, regularization=0.1), {}),
    ],
)
def test_tangent_matches_finite_differences(case, options):
    frame = choose_frame(case, Options(**options))
    equations = Equations(TaylorHood(frame, MPI.COMM_SELF, mesh_case(frame, 4, lambda _: None)))
    state, direction = np.random.default_rng(0).normal(size=(2, len(equations.velocity_unknowns)))

    def residual(distance):
        equations.velocity_unknowns = 0.05 * state + distance * direction
        equations.update()
        return equations.residuals()[0]

    difference = (residual(1e-7) - residual(-1e-7)) / 2e-7
    residual(0.0)
    equations.stress.variable = equations.stress.value
    equations.stress.linearize()
    product = apply(equations.stiffness(), direction)
    assert np.linalg.norm(product - difference) < 1e-6 * np.linalg.norm(difference)


def test_nearly_plastic_flow_with_a_sharp_law():
    result = solve(vp.cases.cylinder(1e4, regularization=1e-6), 16)
    assert 1 < result.drag_coefficient / 1e4 / reference.CYLINDER_PLASTIC_LIMIT < 1.015
    assert result.statistics["newton_steps"] <= 30


@pytest.mark.parametrize("index", [0.2, 1.8])
@pytest.mark.parametrize("yield_stress", [0, 10])
def test_herschel_bulkley_from_rest(index, yield_stress):
    fluid = vp.HerschelBulkley(
        consistency=1, flow_index=index, yield_stress=yield_stress, regularization=1e-6
    )
    case = vp.cases.couette().replace(fluid=fluid)
    result = solve(case, 16)
    assert result.bodies["inner"].torque[2] == approx(case.exact.torque(case), rel=5e-3)
    assert result.statistics["newton_steps"] <= 30


def test_a_model_that_gives_only_its_viscosity():
    class Smooth(vp.Fluid):
        def apparent_viscosity(self, rate):
            return 1 + 10 * tanh((rate + 1e-9) / 1e-3) / (rate + 1e-9)

    case = vp.cases.cylinder(10).replace(fluid=Smooth())
    force = solve(case, 16).bodies["cylinder"].force[1]
    assert force == approx(reference.CYLINDER_DRAG[10], rel=3e-3)


def test_a_start_saves_steps():
    case = vp.cases.cylinder(100)
    cold = solve(case, 12)
    for start, most in (cold, 2), (solve(vp.cases.cylinder(80), 10), len(cold.history) - 2):
        warm = solve(case, 12, start=start)
        assert warm.drag_coefficient == approx(cold.drag_coefficient, rel=1e-6)
        assert len(warm.history) <= most


def test_linear_solvers_agree_and_a_stalled_multigrid_hands_over():
    case = vp.cases.sphere(10)
    direct = solve(case, 5, linear_solver="direct")
    iterative, stalled = (solve(case, 5, petsc_options=o) for o in ({}, {"ksp_max_it": 1}))
    assert iterative.settings["linear_solver"] == "multigrid"
    assert stalled.settings["linear_solver"] == "direct"
    for result in iterative, stalled:
        assert result.drag_coefficient == approx(direct.drag_coefficient, rel=1e-6)
    with pytest.raises(vp.NotConvergedError, match="linear solver"):
        solve(case, 5, linear_solver="multigrid", petsc_options={"ksp_max_it": 1})
