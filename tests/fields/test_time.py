"""Fields in time, on several ranks, and their part of the flow's tangent."""

import json

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from benchmarks.references import carried
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.transport.equations import State
from cutfem_vp.transport.tangent import Tangent
from tests.fields.test_steady import WATER, channel, self_heating, slot
from tests.steady.helpers import disc, discretized


def test_a_displacement_keeps_its_volume_and_leaves_static_layers():
    result = vp.solve(carried.displacement(1, 10, length=4, end=1.5), n=8)
    assert result.carried["c"].mean * 8 == approx(3, rel=1e-3)
    assert 0.05 < carried.layer_thickness(result, 0.8) < carried.STATIC_LAYERS[1, 10]
    assert (result.carried["c"].min, result.carried["c"].max) == (0, 1)


def test_a_structure_breaks_down_in_steady_shear():
    case = slot(
        vp.Newtonian(viscosity="1 + s"),
        boundaries={"y_upper": {"type": "wall", "value": (4, 0)}},
        fields={"s": {"source": "1 - s - s * strain_rate", "initial": 1}},
        time={"end": 0.5},
    )
    right = (1 + 2 * np.exp(-1.5)) / 3
    result = vp.solve(case, n=4)
    assert result.carried["s"].mean == approx(right, rel=3e-3)
    assert result.faces["y_lower"].force[0] == approx(2 * (1 + right), rel=3e-3)


def ramp(**time):
    """Its field is t + y^2 / 2, and its viscosity 1 + t."""
    wall = {"value": "t + 0.5"}
    heat = {"diffusivity": 1, "initial": "y^2 / 2", "on": {"y_lower": wall, "y_upper": {"flux": 1}}}
    fluid = vp.Newtonian(viscosity="1 + temp - y^2 / 2", body_force=(3, 0))
    return slot(fluid, fields={"temp": heat}, time={"end": 1, "step": 0.25} | time)


@pytest.mark.parametrize("solver", ["transient", "dolfinx"])
def test_conditions_vary_in_time(solver):
    result = vp.solve(ramp(), solver, n=6)
    assert (result.carried["temp"].mean, result.flow_rate) == approx((7 / 6, 1), rel=1e-3)


def test_a_checkpoint_and_a_series_hold_the_fields(tmp_path):
    vp.solve(ramp(max_steps=2), n=6, directory=tmp_path, check=False)
    result = vp.solve(ramp(), n=6, restart=tmp_path / "transient.checkpoint")
    assert result.sample([(0.5, 0.5)])["temp"] == approx(1.125, rel=1e-3)


def test_a_moving_body_leaves_its_fluid_as_it_was():
    """The dye is far from the disc, and the fluid's volume does not change."""
    case = vp.Case(
        domain={"lower": (0, 0), "upper": (3, 2)},
        fluid=WATER,
        bodies=[disc((1, 1), 0.3, velocity=(1, 0))],
        fields={"c": {"initial": "y / 2", "diffusivity": 0.01}},
        time={"end": 0.4, "step": 0.1},
    )
    result = vp.solve(case, n=6)
    assert result.carried["c"].mean == approx(0.5, rel=1e-4)
    assert result.sample([(1.8, 1)])["c"] == approx(0.5, abs=1e-3)


def answers():
    heat = {"diffusivity": 0.05, "on": {"hot": 1}}
    case = channel(
        vp.Newtonian(viscosity="exp(-temp)", body_force=(0, "20 * temp")),
        bodies=[disc((1, 0.4), 0.2, name="hot")],
        fields={"temp": heat},
    )
    moving = carried.displacement(1, 2, length=3).replace(time={"end": 0.2, "step": 0.1})
    steady, later = vp.solve(case, n=4), vp.solve(moving, n=6, tolerance=1e-6)
    return [steady.carried["temp"].flux["hot"], steady.pressure_drop, later.pressure_drop]


def test_ranks_agree(mpiexec, pytestconfig):
    code = """
from cutfem_vp.parallel import world
from tests.fields.test_time import answers
found = answers()
print(list(map(float, found))) if world().rank == 0 else None
"""
    run = mpiexec(2, code, cwd=pytestconfig.rootpath)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == approx(answers(), rel=1e-4)


@pytest.fixture(scope="module")
def coupled():
    """Equations whose fields have stepped in a random flow, and two random changes of its jets."""
    fluid = vp.Bingham(viscosity="exp(-temp)", yield_stress=1, body_force=("1 + temp", "temp^2"))
    case = self_heating(1).replace(
        fluid=fluid.replace(regularization=1), bodies=[disc((0.5, 0), 0.3)]
    )
    equations, random = discretized(case, 0.1, 1, np.float64), np.random.default_rng(0)
    state = equations.at_rest()
    state.field += 0.01 * equations.jacobian.free * random.normal(size=state.field.shape)
    equations.linearize(equations.complete(state), Stage(0.0, 0.0, True))
    fields = equations.varying.fields
    return fields, *random.normal(size=(2, *fields.state.motion.jets.shape))


def test_the_fields_part_of_the_tangent_has_its_transpose(coupled):
    fields, change, dual = coupled
    forward, backward = fields.times(change), fields.times(dual, transposed=True)
    assert np.vdot(forward, dual) == approx(np.vdot(backward, change), rel=1e-8)


def test_the_flows_slope_to_the_fields_is_a_derivative(coupled):
    fields, dual, _ = coupled
    state, weights = fields.state, fields.mesh.inside.weights

    def work(step):
        moved = State(state.transport, state.coefficients + 1 + step, state.motion)
        stresses = moved.local.viscosity * np.einsum("pij,pij->p", moved.tensor, dual[..., 1:])
        return weights @ (stresses - np.sum(moved.local.excess_force * dual[..., 0], axis=1))

    tangent = Tangent(State(state.transport, state.coefficients + 1, state.motion))
    slope = np.vdot(tangent.on_flow(np.ones(state.coefficients.shape)), dual)
    assert slope == approx((work(1e-5) - work(-1e-5)) / 2e-5, rel=1e-4)
