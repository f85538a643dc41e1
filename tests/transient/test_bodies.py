"""Bodies with inertia: their mass, their weight, and their loads as they cross the grid."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import ellipk

import cutfem_vp as vp
from cutfem_vp.cases.masses import Mass
from cutfem_vp.eb.transient.splines import Splines
from tests.paths.mobility import column

CUP = {"name": "cup", "shape": "disc", "center": (0, 0), "radius": 1, "fluid_inside": True}
BOB = {"name": "bob", "shape": "disc", "center": (0, 0), "radius": 0.5}


def in_cup(fluid, end, mirror=(), **bob):
    return vp.Case(
        domain={"lower": (-1.05, -1.05), "upper": (1.05, 1.05), "mirror": mirror},
        fluid=fluid,
        bodies=[CUP, BOB | bob],
        time={"end": end},
    )


def test_a_bodys_mass_is_that_of_its_shape_and_its_weight_stays_out_of_the_file():
    plate = {"shape": "box", "lower": (0, 0, 0), "upper": (3, 2, 1), "pivot": (0, 1, 0.5)}
    case = vp.Case(
        domain={"lower": (-5, -5, -5), "upper": (5, 5, 5)},
        fluid=vp.Newtonian(viscosity=1, gravity=(0, 0, -10)),
        bodies=[plate | {"density": 2, "force": (1, 0, 0)}],
    )
    mass = Mass.of(case.walls[0])
    assert (mass.total, *mass.arm) == approx((12, 1.5, 0, 0), abs=0.01)
    assert mass.moments == approx(np.diag([5, 37, 40]), rel=2e-3)
    assert (*case.bodies[0].force, *case.bodies[0].torque) == approx((1, 0, -120, 0, 180, 0), 1e-3)
    assert case.to_table()["bodies"][0]["force"] == [1, 0, 0]
    assert case.replace(name="again").bodies == case.bodies
    assert case.replace(fluid=vp.Newtonian(viscosity=1)).bodies[0].force == (1, 0, 0)


def test_the_scales_follow_the_buoyant_weight():
    fluid = vp.Bingham(viscosity=1, yield_stress=1, density=1)
    heavy = in_cup(fluid.replace(gravity=(0, -600)), 1, density=1.1, force=(0, 0))
    pulled = in_cup(fluid, 1, force=(0, -60 * np.pi / 4))
    assert heavy.flow_scales.speed == approx(pulled.flow_scales.speed, rel=0.01)


@pytest.mark.parametrize("solver", ["transient", "dolfinx"])
def test_a_heavy_bob_spins_up(solver):
    """The value is from a solve on a line, with the exact law."""
    case = in_cup(vp.Bingham(viscosity=1, yield_stress=1, density=1), 0.15, density=8, torque=6)
    result = vp.solve(case, solver, n=8)
    assert result.bodies["bob"].angular_velocity[2] == approx(0.4209, rel=0.005)


def test_a_grid_that_only_resolves_a_narrow_gap_is_cut_once_in_a_pass(monkeypatch):
    cuts, anew = [], Splines._anew
    monkeypatch.setattr(Splines, "_anew", lambda *given: cuts.append(0) or anew(*given))
    case = in_cup(vp.Newtonian(viscosity=1, density=1), 0.1, radius=0.9, angular_velocity="10*t")
    result = vp.solve(case, accuracy="10%")
    couette, inertia = 4 * np.pi * 0.81 / 0.19, 10 * 2 * np.pi * 0.729 * 0.1 / 3
    assert result.bodies["bob"].torque[2] == approx(-couette - inertia, rel=0.005)
    assert len(cuts) <= 2 * result.statistics["passes"]


def test_a_walls_own_velocity_may_vary_in_time():
    fluid = vp.Bingham(viscosity=1, yield_stress=1, density=5)
    belt = vp.solve(in_cup(fluid, 0.3, wall_velocity=("-4*t*y", "4*t*x")), n=6)
    rotor = vp.solve(in_cup(fluid, 0.3, angular_velocity="4*t"), "dolfinx", n=6)
    assert belt.bodies["bob"].torque == approx(rotor.bodies["bob"].torque, rel=0.005)


@pytest.mark.parametrize("density", [0.01, 8])
def test_a_body_of_any_density_starts_with_its_added_mass(density):
    """In a cup of twice its radius that is 5/3 of the fluid that it displaces."""
    fluid = vp.Newtonian(viscosity=1e-4, density=1, gravity=(0, -1))
    case = in_cup(fluid, 0.1, "x", density=density, force=(0, 0))
    case = case.replace(time={"end": 0.1, "step": 0.05}, reference={"speed": 0.1})
    result = vp.solve(case, n=32)
    acceleration = (1 - density) / (density + 5 / 3)
    assert result.bodies["bob"].velocity[1] == approx(0.1 * acceleration, rel=0.04)
    assert result.bodies["bob"].position[1] == approx(0.005 * acceleration, rel=0.04)


def test_a_pendulum_in_a_thin_fluid_swings_through_its_period():
    """A disc on a pivot at its rim falls from the level in a quarter of a period."""
    quarter = np.sqrt(1.5 * 0.25) * ellipk(0.5)
    bob = {"radius": 0.25, "center": (0.25, 0), "pivot": (0, 0), "density": 1, "torque": 0}
    case = in_cup(vp.Newtonian(viscosity=1e-5, gravity=(0, -1)), quarter, **bob)
    result = vp.solve(case.replace(time={"end": quarter, "step": quarter / 20}), n=4)
    assert result.bodies["bob"].rotation[2] == approx(-np.pi / 2, rel=0.01)
    assert result.bodies["bob"].angular_velocity[2] == approx(-np.sqrt(2 / 0.375), rel=0.01)


def test_a_towed_disc_has_the_steady_drag_without_jitter():
    """It starts from the steady flow, which dolfinx finds in its frame."""
    case = vp.Case(
        domain={"lower": (-2, -4), "upper": (2, 4), "mirror": "x", "periodic": "y"},
        fluid=vp.Bingham(viscosity=1, yield_stress=2, density=5, regularization=0.01),
        bodies=[BOB | {"center": (0, 3), "velocity": (0, 1)}],
    )
    steady = vp.solve(case, "dolfinx", n=12)
    timed = case.replace(time={"end": 1.2, "step": 0.15})
    result = vp.solve(timed, "transient", n=12, start=steady)
    assert column(result, "bob.force_y") == approx(steady.bodies["bob"].force[1], rel=0.003)
    assert result.bodies["bob"].position == approx([0, 4.2])


def test_a_light_sphere_rises_alike_in_both_back_ends():
    tube = {"shape": "cylinder", "center": (0, 0, 0), "radius": 1.5, "axis": "z"}
    case = vp.Case(
        domain={"lower": (-1.6, -1.6, -3), "upper": (1.6, 1.6, 3)},
        fluid=vp.Bingham(viscosity=1, yield_stress=0.3, density=1, gravity=(0, 0, -20)),
        bodies=[
            tube | {"fluid_inside": True},
            BOB | {"center": (0, 0, 0), "density": 0.1, "force": (0, 0, 0)},
        ],
        time={"end": 0.15},
    )
    found = vp.compare(case, accuracy="6%", tolerance=0)
    assert found.labels() == ["transient", "dolfinx"] and found.agrees
    assert 0 < found.answers["transient"]["history_of_motion"] < 0.01
