"""The direct solve in a plane, and Newton's steps on a grid that follows another."""

from contextlib import closing

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.drivers.adapt import Adaptation
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from tests.steady.helpers import bingham, disc, discretized, force, in_box
from tests.steady.test_terms import FED, FLAT, PERIODIC, ROUND, TURNING


@pytest.mark.parametrize("case", [FLAT[-1], ROUND, FED, PERIODIC, TURNING])
def test_the_factors_invert_the_jacobian_and_its_transpose(case):
    """On three levels, with free bodies, drives, slip, inertia and swirl among the cases."""
    equations, random = discretized(case, 0.25, 2, np.float64), np.random.default_rng(2)
    state, free = equations.at_rest(), equations.jacobian.free
    state.field += 0.01 * free * random.normal(size=free.shape)
    stage = Stage(0.0, equations.problem.reynolds, predicts=True)
    residual = equations.linearize(equations.complete(state), stage).vector
    with closing(LinearSolver(equations.jacobian, equations.cutting, "", None)) as linear:
        for drift, transposed in (Drift.LARGE, False), (Drift.SLIGHT, True):
            linear.update(drift, transposed)
            assert linear.solve(residual, 1e-5)[1] == 1
            assert linear.has_converged


def test_multigrid_and_the_direct_solve_agree():
    case, keys = vp.cases.cylinder(10, reynolds=5), {"n": 10, "tolerance": 1e-7}
    direct, multigrid = (vp.solve(case, linear_solver=k, **keys) for k in ("direct", "multigrid"))
    assert direct.drag_coefficient == pytest.approx(multigrid.drag_coefficient, rel=1e-6)
    assert direct.statistics["krylov_steps"] == direct.statistics["newton_steps"]
    assert multigrid.statistics["krylov_steps"] > 2 * multigrid.statistics["newton_steps"]


def test_a_direct_solve_in_3d_is_refused():
    with pytest.raises(vp.InputError, match=r"linear_solver.*needs a form in a plane"):
        vp.solve(vp.cases.sphere(), n=4, linear_solver="direct")


def test_a_free_body_bears_its_given_load_in_every_rough_pass(monkeypatch):
    """Newton's leftover there once passed for a grid's error, and split every tile."""
    forces, estimate = [], Adaptation._estimate

    def noting(self, result, take):
        forces.append(force(result))
        estimate(self, result, take)

    monkeypatch.setattr(Adaptation, "_estimate", noting)
    falling = in_box(disc((1.4, 3), force=(0, -30)), fluid=bingham(1), boundaries={})
    vp.solve(falling, needs_fields=False)
    assert len(forces) > 1
    assert np.array(forces) == pytest.approx(np.tile([0, 30], (len(forces), 1)), abs=1e-9)
