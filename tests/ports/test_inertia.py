"""Developed flow through slanting ports, which inertia leaves as it is."""

import numpy as np
import pytest

import cutfem_vp as vp
from cutfem_vp.cases.analysis.equipment import speed_share


def duct(shape, ends, density, flow_rate):
    return vp.Case(
        fluid=vp.Newtonian(viscosity=1, density=density),
        bodies=[vp.Body(shape=shape, fluid_inside=True)],
        ports=[
            {"at": ends[0], "type": "flow-rate", "value": flow_rate},
            {"at": ends[1], "type": "outflow"},
        ],
    )


def slit(reynolds, degrees):
    """Its pressure drop is 24."""
    end = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return duct(vp.Box(lower=(-1, -0.5), upper=(1, 0.5), rotate=degrees), (-end, end), reynolds, 1)


@pytest.mark.parametrize("reynolds", [100, 300])
def test_a_fixed_grid_lets_little_in_sideways(reynolds):
    result = vp.solve(slit(reynolds, 30), n=24)
    assert result.pressure_drop == pytest.approx(24, rel=0.01)
    assert not result.warnings


def test_a_grid_too_coarse_for_the_inertia_is_named():
    assert "in through a port" in vp.solve(slit(400, 0), n=12).warnings[0]


@pytest.mark.parametrize(("reynolds", "degrees"), [(300, 38), (600, 22)])
def test_the_bar_holds(reynolds, degrees):
    result = vp.solve(slit(reynolds, degrees), accuracy=0.02)
    assert abs(result.pressure_drop - 24) < result.summary()["error_bars"]["pressure_drop"] < 0.48


@pytest.mark.parametrize(("reynolds", "degrees"), [(0, 38), (60, 38), (60, 38.7), (0, 51.7)])
def test_dependent_splines_do_not_spoil_the_factors(reynolds, degrees):
    result = vp.solve(slit(reynolds, degrees), accuracy=0.02)
    assert result.pressure_drop == pytest.approx(24, rel=0.01)


def test_multigrid_takes_a_slanting_pipe_at_a_reynolds_number_of_100():
    ends = (0, 0, 0), (2 / 3, 4 / 3, 4 / 3)
    pipe = vp.Cone(start=ends[0], end=ends[1], radii=(0.5, 0.5))
    result = vp.solve(duct(pipe, ends, 40, 2), n=8, axisymmetric=False, max_steps=10)
    assert result.pressure_drop == pytest.approx(512 / np.pi, rel=0.015)
    assert result.statistics["krylov_steps"] < 250


def pressed(path, pressure, fluid):
    tube = vp.Tube(path=path, radius=0.5, bend_radius=1.5)
    return vp.Case(
        fluid=fluid,
        bodies=[vp.Body(shape=tube, fluid_inside=True)],
        ports=[
            {"at": path[0], "type": "outflow", "pressure": pressure},
            {"at": path[-1], "type": "outflow"},
        ],
    )


@pytest.mark.parametrize(
    ("path", "length"),
    [
        ([(0, 0), (3, 4)], 5),
        ([(0, 0, 0), (2, 4, 4)], 6),
        ([(0, 0, 0), (6, 0, 0), (6, 4, 0), (0, 4, 0)], 10 + 1.5 * np.pi),
    ],
)
def test_inertia_under_a_pressure_is_judged_by_the_mean_speed(path, length):
    """Poiseuille's is 1, and the reference speed from 6 to 20."""
    case = pressed(path, {2: 12, 3: 32}[len(path[0])] * length, vp.Newtonian(viscosity=1))
    assert 0.5 < speed_share(case, case.flow_scales) * case.flow_scales.speed < 2


def test_a_pressure_drives_a_slanting_slit_at_a_reynolds_number_of_200():
    result = vp.solve(pressed([(0, 0), (3, 4)], 60, vp.Newtonian(viscosity=1, density=200)))
    assert abs(result.flow_rate - 1) < result.summary()["error_bars"]["flow_rate"] < 0.005
