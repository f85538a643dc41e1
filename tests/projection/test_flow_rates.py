"""Given flow rates, and the pressures that are found for them."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks.validation.problems import column, solve


def duct(rate, **fluid):
    """Between plates at y = -1 and 1, where a Newtonian fluid needs a gradient of 3 rate / 2."""
    return vp.Case(
        domain=vp.Domain(lower=(0, -1), upper=(1.5, 1)),
        fluid=vp.Newtonian(viscosity=1, **fluid),
        boundaries={
            "x_lower": {"type": "outflow", "pressure": 7},
            "x_upper": {"type": "flow-rate", "value": rate},
        },
        reference=vp.Reference(length=2),
    )


def test_a_bingham_pipe_needs_buckinghams_gradient():
    driven = vp.cases.pipe()
    rate, gradient = driven.exact.flow_rate(driven), driven.fluid.body_force[2]
    fluid = driven.fluid.replace(body_force=(0, 0, 5), flow_rate=(0, 0, rate))
    result = solve(driven.replace(fluid=fluid, exact=None), 24)
    assert result.flow_rate == pytest.approx(rate, rel=1e-4)
    assert result.pressure_gradient == pytest.approx([0, 0, 5 - gradient], rel=0.005)


@pytest.mark.parametrize("mirror", [(), ("x", "y")])
def test_an_array_of_discs_takes_the_force_that_gave_its_flow_rate(mirror):
    driven = vp.cases.cylinder_array()
    driven = driven.replace(domain=driven.domain.replace(mirror=mirror))
    fluid = driven.fluid.replace(body_force=None, flow_rate=(0, solve(driven, 16).flow_rate))
    result = solve(driven.replace(fluid=fluid), 16)
    assert result.pressure_gradient == pytest.approx([0, -1], abs=1e-3)


def array(center, velocity, rate, mirror=()):
    """Discs that fill 0.3 of the plane."""
    disc = vp.Sphere(center=center, radius=(0.3 / np.pi) ** 0.5)
    return vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1), periodic=["x", "y"], mirror=mirror),
        fluid=vp.Newtonian(viscosity=1, flow_rate=rate),
        bodies=[vp.Body(name="post", shape=disc, velocity=velocity)],
    )


@pytest.mark.parametrize(
    ("center", "velocity", "rate", "mirror"),
    [
        ((0.013, 0.521), (0, 0), (1, 0.5), ()),
        ((0.5, 0.5), (-1, 0), (1, 0), ()),
        ((0.1, 0.93), (-1, 2), (1, 0.5), ()),
        ((0.5, 0.5), (-1, 0), (1, 0), ("x", "y")),
    ],
)
def test_the_posts_of_an_array_bear_the_whole_gradient(center, velocity, rate, mirror):
    """Sangani and Acrivos have 102.90 times the superficial speed past the posts."""
    result = solve(array(center, velocity, rate, mirror), 24)
    post, force = result.bodies["post"], 102.90 * np.subtract(rate, velocity)
    assert post.force == pytest.approx(force, rel=0.01, abs=1e-3)
    assert post.pressure_force + post.viscous_force == pytest.approx(force, rel=0.01, abs=1e-3)
    assert -result.pressure_gradient == pytest.approx(force, rel=0.01, abs=1e-3)
    assert result.faces["x_lower"].flow_rate == pytest.approx(rate[0], rel=1e-4)
    assert result.balances.mass < 1e-3


def test_a_sliding_wall_of_a_duct_carries_nothing_and_bears_only_shear():
    """Through a gap of 0.5 between walls at speed 1, a rate of 1.5 needs a gradient of 96."""
    slab = vp.Body(name="slab", shape=vp.Box(lower=(-1, 0.25), upper=(2, 0.75)), velocity=(1, 0))
    case = array((0, 0), None, (1.5, 0)).replace(bodies=[slab], reference=vp.Reference(length=1))
    assert solve(case, 48).bodies["slab"].force == pytest.approx([48, 0], rel=0.005, abs=1e-3)


@pytest.mark.parametrize("levels", [0, 1])
def test_a_face_finds_poiseuilles_pressure(levels):
    box = {"lower": (1.2, 0.6), "upper": (1.5, 1)}
    result = solve(duct(2), 32, levels=levels, brick=8, refine_boxes=[box], refine=())
    assert result.faces["x_upper"].flow_rate == pytest.approx(-2, rel=1e-4)
    assert result.faces["x_upper"].pressure - 7 == pytest.approx(3 * 1.5, rel=0.01)


def test_a_start_at_a_given_rate_follows_the_exact_gradient():
    """From plug flow, it is 3 U + 2 U sum exp(-k^2 t), over the roots of tan k = k."""
    case = duct(2).replace(
        domain=vp.Domain(lower=(0, -1), upper=(0.25, 1), periodic=["x"]),
        fluid=vp.Newtonian(viscosity=1, density=1, flow_rate=(2, 0)),
        boundaries={},
        time=vp.Time(end=0.05),
    )
    result = solve(case, 48)
    exact = 3 + 2 * np.exp(-0.05 * np.array([4.4934, 7.7253, 10.9041]) ** 2).sum()
    assert column(result, "flow_rate") == pytest.approx(2, rel=1e-10)
    assert result.history[-1]["pressure_gradient_x"] == pytest.approx(-exact, rel=0.005)
    assert result.balances.momentum < 1e-6


def test_the_found_pressure_survives_regrids_and_a_restart(tmp_path):
    def run(steps, rate=2, **options):
        case = duct(rate, density=5).replace(
            initial=vp.Initial(density="5 + 5 * exp(-40 * ((x - 1)^2 + y^2))"),
            time=vp.Time(end=1, step=0.005, max_steps=steps),
        )
        return solve(case, 32, levels=1, brick=8, regrid_steps=2, **options)

    run(3, directory=tmp_path)
    continued, whole = run(6, restart=tmp_path), run(6)
    assert whole.statistics["regrids"] > 0
    assert column(continued, "flow_rate") == pytest.approx(-2, rel=1e-6)
    assert continued.faces["x_upper"].pressure == pytest.approx(
        whole.faces["x_upper"].pressure, rel=1e-5
    )
    assert run(4, rate=3, restart=tmp_path).flow_rate == pytest.approx(3, rel=1e-6)


def test_a_rate_across_a_wall_is_refused_but_no_flow_there_is_not():
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(1, 1), periodic=["x", "y"]),
        fluid=vp.Newtonian(viscosity=1, flow_rate=(1, 0)),
        bodies=[vp.Body(shape=vp.Box(lower=(-1, 0.25), upper=(2, 0.75)))],
        reference=vp.Reference(length=1),
    )
    assert solve(case, 48).pressure_gradient == pytest.approx(
        [-12 / 0.5**3, 0], rel=0.005, abs=1e-6
    )
    with pytest.raises(vp.InputError, match=r"fluid\.flow_rate"):
        solve(case.replace(fluid=case.fluid.replace(flow_rate=(1, 1))), 16)


def test_what_the_solver_lacks_is_refused_by_name():
    case = vp.cases.cylinder(1)
    with pytest.raises(vp.InputError, match="no plastic limit"):
        vp.onset(case, "projection")
    with pytest.raises(vp.InputError, match=r"fluid\.regularization"):
        solve(case.replace(fluid=case.fluid.replace(regularization=0)), 8)
