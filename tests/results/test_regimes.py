"""Warnings for flows past laminar, for walls that touch, and for pivots that may not be meant."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cli import main
from cutfem_vp.results.loads import FaceResult
from cutfem_vp.results.measures.regimes import duct_reynolds, regime_warnings, taylor_excesses
from tests.results.analytic import result_of

WATER = vp.Newtonian(viscosity=1e-3, density=1000)


def duct(fluid, rate, *radii, dimension=3, **tables):
    """Along the last axis, in a box of side 1, and within any pipe and outside any rod."""
    domain = vp.Domain(
        lower=(-0.5,) * dimension, upper=(0.5,) * dimension, periodic="yz"[dimension - 2]
    )
    bodies = [
        vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=radius), fluid_inside=index == 0)
        for index, radius in enumerate(radii)
    ]
    case = vp.Case(domain=domain, fluid=fluid, bodies=bodies, **tables)
    return result_of(case, None, faces={f"{domain.periodic[0]}_lower": FaceResult(rate, 0.0)})


@pytest.mark.parametrize(
    ("radii", "dimension", "perimeter"),
    [((0.4,), 3, 0.8 * np.pi), ((0.4, 0.3), 3, 1.4 * np.pi), ((), 3, 4), ((), 2, 2)],
)
def test_a_newtonian_duct_has_the_reynolds_number_of_its_hydraulic_diameter(
    radii, dimension, perimeter
):
    for reynolds in 2000, 2200:
        result = duct(WATER, reynolds * 1e-6 * perimeter / 4, *radii, dimension=dimension)
        assert duct_reynolds(result) == approx(reynolds, rel=0.01)
        assert ["turbulent" in each for each in regime_warnings(result)] == [True] * (
            reynolds > 2100
        )


def test_a_mud_has_the_wall_stress_of_buckingham_and_reiner():
    mud = vp.Bingham(viscosity=0.01, yield_stress=1, density=1200, regularization=1e-6)
    speed = 0.4 * 2 / (4 * 0.01) * (1 - 4 / 3 * 0.5 + 0.5**4 / 3)  # at a wall stress of 2
    result = duct(mud, speed * np.pi * 0.16, 0.4)
    assert duct_reynolds(result) == approx(8 * 1200 * speed**2 / 2, rel=5e-3)


def test_a_stream_is_no_duct():
    assert not regime_warnings(duct(WATER, 1, dimension=2, boundaries={"default": "slip"}))
    stream = {"default": {"type": "velocity", "value": (0, 1)}}
    assert not regime_warnings(duct(WATER, 1, dimension=2, boundaries=stream))


def disc(x, y, radius=0.5, **keys):
    return {"shape": "disc", "center": (x, y), "radius": radius, **keys}


def plane(*bodies, fluid=WATER, **tables):
    return vp.Case(
        domain={"lower": (-3, -3), "upper": (3, 3)}, fluid=fluid, bodies=bodies, **tables
    )


def couette(outer, spin, outer_spin=0.0, fluid=WATER):
    cup = disc(0, 0, outer, fluid_inside=True, angular_velocity=outer_spin)
    return result_of(plane(disc(0, 0, 1, angular_velocity=spin), cup, fluid=fluid), None)


def test_vortices_set_in_at_taylors_number():
    """In a narrow gap that is spin^2 x radius x gap^3 / (kinematic viscosity)^2 = 1708."""
    onset = 1e-6 * (1708 / 1e-9) ** 0.5
    assert dict(taylor_excesses(couette(1.001, onset))) == {"body-1": approx(1, rel=0.01)}
    assert not regime_warnings(couette(1.001, 0.95 * onset))
    assert "Taylor vortices" in regime_warnings(couette(1.001, 1.05 * onset))[0]
    assert not regime_warnings(couette(2, 1, outer_spin=0.26))  # stable by Rayleigh's criterion
    assert not regime_warnings(couette(2, 0, outer_spin=1))


def test_the_gap_beyond_a_sheared_layer_does_not_count():
    gel = vp.Bingham(viscosity=0.01, yield_stress=10, density=1000, regularization=1e-6)
    (narrow,), (wide,) = (
        dict(taylor_excesses(couette(r, 1, fluid=gel))).values() for r in (1.2, 2)
    )
    assert narrow == approx(wide, rel=0.01)


INLET = {"x_lower": {"type": "velocity", "value": (1, 0)}, "x_upper": "outflow"}


@pytest.mark.parametrize(
    ("bodies", "faces", "words"),
    [
        ([disc(0.13, 0, velocity=(1, 0)), disc(0.73, 0.8)], {}, "'body-2' touches 'body-1'"),
        ([disc(0, 0, angular_velocity=1), disc(0.7, 0)], {}, "'body-2' touches 'body-1'"),
        ([disc(-2.5, 0.3, velocity=(0, 1))], INLET, "touches x_lower"),
        ([disc(-2.5, 0.3)], INLET, "touches x_lower"),
        ([disc(0, -2.5, force=(0, 1))], {}, "touches y_lower"),
        ([disc(0, -2.5, force=(0, -1))], {}, "rests in contact with y_lower"),
        ([disc(0, 1, force=(0, -1)), disc(0, 0)], {}, "'body-1' rests in contact with 'body-2'"),
        ([disc(0, 0, velocity=(1, 0)), disc(0, 1.0001)], {}, ""),
        ([disc(0, 0, velocity=(1, 0)), disc(0, 1, velocity=(1, 0))], {}, ""),
        ([disc(0, -2.5, velocity=(1, 0))], {"y_lower": "slip"}, ""),
        ([disc(0, -2.5)], INLET, ""),
    ],
)
def test_a_contact_is_named_before_solving(bodies, faces, words):
    case = plane(*bodies, boundaries=faces)
    assert [words in warning for warning in case.warnings] == [True] * bool(words)
    assert not case.warnings_of(onset=True)


def test_spheres_touch_across_a_periodic_face():
    ball = {"shape": "sphere", "radius": 0.25}
    case = vp.Case(
        domain={"lower": (0, 0, 0), "upper": (2, 2, 2), "periodic": "x"},
        fluid=WATER,
        bodies=[
            ball | {"center": (0.1, 1, 1), "velocity": (0, 1, 0)},
            ball | {"center": (1.8, 1, 1.4)},
        ],
    )
    assert "touches" in case.warnings[0]
    assert "error bars do not hold" in regime_warnings(result_of(case, None, error_estimate=0))[0]


def test_a_heavy_disc_on_the_floor_is_held(tmp_path, capsys):
    case = plane(disc(0, -2.5, force=(0, -50)), fluid=vp.Newtonian(viscosity=1))
    (tmp_path / "case.toml").write_text(vp.cases.to_toml(case))
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().err.startswith("warning: 'body-1' rests in contact")
    result = vp.load_result(tmp_path / "result.vtkhdf")
    assert result.bodies["body-1"].held and not result.bodies["body-1"].velocity.any()
    assert result.contact == ["body-1", "y_lower"] and result.case.bodies == case.bodies


@pytest.mark.parametrize("blades", [2, 3, 4, 5])
@pytest.mark.parametrize("has_shaft", [False, True])
def test_a_default_pivot_off_the_hub_is_warned_of(blades, has_shaft):
    blade = vp.Box(lower=(0, -0.08, -0.2), upper=(1, 0.08, 0.2))
    parts = [blade.rotated(360 * i / blades, about=(0, 0, 0)) for i in range(blades)]
    parts += [vp.Cylinder(center=(0, 0, 0), radius=0.2)] * has_shaft
    # With an endless part, the default pivot is the middle of the first.
    rotor = vp.Body(shape=vp.Union(parts=parts), angular_velocity=1)
    domain = vp.Domain(lower=(-2, -2, -1), upper=(2, 2, 1), periodic="z")
    case = vp.Case(domain=domain, fluid=WATER, bodies=[rotor])
    assert ["pivot" in warning for warning in case.warnings] == [True] * (blades % 2 or has_shaft)
    assert not case.replace(bodies=[rotor.replace(pivot=(0, 0, 0))]).warnings


def test_a_result_shows_the_pivot():
    result = result_of(plane(disc(1, 0, angular_velocity=1, pivot=(0.25, 0)), disc(-2, 0)), None)
    assert result.summary()["pivots"] == {"body-1": [0.25, 0]}
    assert "'body-1' turns about (0.25, 0)" in result.table()


@pytest.mark.parametrize("shortfall", ["interrupted", ""])
def test_an_interrupted_runs_status_says_each_thing_once(shortfall):
    result = result_of(plane(), None, accuracy=0.005, error_estimate=0.02)
    stopped = replace(result.short_of("interrupted", is_failure=True), shortfall=shortfall)
    assert "an error of +/- 2%, where 0.5% was wanted; interrupted\n" in stopped.table() + "\n"
