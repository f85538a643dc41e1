"""Developed flow through slanting ports, which inertia leaves as it is."""

import numpy as np
import pytest

import cutfem_vp as vp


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
