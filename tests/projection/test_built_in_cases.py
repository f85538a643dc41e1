"""The verification cases and their exact solutions, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

import cutfem_vp as vp
from cutfem_vp.cases.builtin.catalog import BUILT_IN

ACROSS = np.column_stack([np.zeros(41), np.linspace(-1, 1, 41)])


@pytest.mark.parametrize("name", BUILT_IN)
def test_case_survives_its_file(name, tmp_path):
    case = vp.cases.load(name)
    path = tmp_path / "case.toml"
    path.write_text(vp.cases.to_toml(case))
    assert vp.cases.load(path) == case


@pytest.mark.parametrize("z0", [0, 0.1, 0.5])
def test_channel_flow_tends_to_binghams_without_overflow(z0):
    case = vp.cases.poiseuille(z0, regularization=1e-8)
    bingham = 1 - (np.maximum(np.abs(ACROSS[:, 1]) - z0, 0) / (1 - z0)) ** 2
    assert case.exact.velocity_at(case, ACROSS, 0)[:, 0] == pytest.approx(bingham, abs=1e-6)


def test_lambert_solution_agrees_with_quadrature_of_the_same_law():
    case = vp.cases.poiseuille(0.5, regularization=0.3)
    table = case.fluid.to_table()
    table |= {"model": "herschel-bulkley", "flow_index": 1, "consistency": table.pop("viscosity")}
    twin = case.replace(fluid=table)
    expected = twin.exact.velocity_at(twin, ACROSS, 0)
    assert case.exact.velocity_at(case, ACROSS, 0) == pytest.approx(expected, abs=1e-7)


def test_pipe_flow_rate_is_buckingham_and_reiners():
    z0 = 0.4
    case = vp.cases.pipe(z0, regularization=1e-7)
    newtonian = np.pi * 0.5**4 * case.fluid.body_force[2] / 8
    assert case.exact.flow_rate(case) == pytest.approx(newtonian * (1 - 4 * z0 / 3 + z0**4 / 3))
    assert case.exact.velocity_at(case, np.zeros((1, 3)), 0)[0] == pytest.approx([0, 0, 1])


def test_couette_torque_follows_from_the_yield_radius():
    case = vp.cases.couette(bingham=10, regularization=1e-7)
    radius = 0.5 * brentq(lambda x: 10 / 2 * (x * x - 1 - 2 * np.log(x)) - 2, 1, 2)
    assert case.exact.torque(case) == pytest.approx(-2 * np.pi * 10 * radius**2)


def test_newtonian_couette_flow():
    case = vp.cases.couette(bingham=0)
    r = np.linspace(0.5, 1, 11)
    velocity = case.exact.velocity_at(case, np.column_stack([r, 0 * r]), 0)
    assert velocity[:, 1] == pytest.approx(2 / 3 * (1 / r - r), abs=1e-7)
    assert case.exact.torque(case) == pytest.approx(-8 * np.pi / 3)
