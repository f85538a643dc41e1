"""What a case finds out about itself must hold for spots, jets and pulses that samples miss."""

import numpy as np
import pytest
from pytest import approx

import cutfem_vp as vp
from cutfem_vp.cases.analysis.functions import reduced_functions
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.cases.reductions import find_meridian, find_section

PROFILES = {  # with their integrals, for a half-width of 1
    "max(0, 1 - (({s} - {at})/{w})^2)": 4 / 3,
    "exp(-(({s} - {at})/{w})^2)": np.pi**0.5,
    "({s} > {at} - {w})*({s} < {at} + {w})": 2.0,
    "(tanh(9*({s} - {at} + {w})/{w}) - tanh(9*({s} - {at} - {w})/{w}))/2/tanh(9)": 2.0,
}


def narrow(count=2):
    """Profiles along `{s}` of height 1 somewhere in (0, 1), with their integrals."""
    random = np.random.default_rng(5)
    for profile, area in list(PROFILES.items()) * count:
        at, width = random.uniform(0.1, 0.4), 10 ** random.uniform(-6, -3)
        yield profile.format(s="{s}", at=at, w=f"{width:.15f}"), area * width


def box(dimension=2, fluid=(), domain=(), **tables):
    return vp.Case(
        domain={"lower": (0,) * dimension, "upper": (1,) * dimension, **dict(domain)},
        fluid={"model": "newtonian", "viscosity": 1, **dict(fluid)},
        **tables,
    )


def inlet(*value):
    return {"type": "velocity", "value": value}


@pytest.mark.parametrize(("profile", "area"), list(narrow()))
def test_a_jet_sets_the_speed_and_needs_a_way_out(profile, area):
    jet = {"x_lower": inlet(f"3*{profile.format(s='y')}", 0)}
    case = box(boundaries=jet | {"x_upper": "outflow"})
    assert case.scales.speed == approx(3, rel=1e-4)
    assert case.stream is None and not is_load_driven(case)
    box(boundaries=jet | {"x_upper": inlet(3 * area, 0)})
    for outflow in 0, 1.02 * 3 * area:
        with pytest.raises(vp.InputError, match="has no way"):
            box(boundaries=jet | {"x_upper": inlet(outflow, 0)})


def test_a_round_jet_is_balanced_in_3d():
    jet = {"z_lower": inlet(0, 0, "hypot(x - 0.31, y - 0.62) < 0.001")}
    box(3, boundaries=jet | {"z_upper": inlet(0, 0, np.pi * 1e-6)})
    with pytest.raises(vp.InputError, match=r"no way out \(3.14e-06"):
        box(3, boundaries=jet)


@pytest.mark.parametrize(("profile", "area"), list(narrow(1)))
def test_a_pulse_counts(profile, area):
    pulse, run = profile.format(s="t"), {"end": 1}
    lid = box(boundaries={"y_upper": {"type": "wall", "value": (f"2*{pulse}", 0)}}, time=run)
    assert lid.scales.speed == approx(2, rel=1e-4)
    with pytest.raises(vp.InputError, match="no way out"):
        box(boundaries={"x_lower": inlet(pulse, 0)}, time=run)
    fluid = {"density": 2, "body_force": (f"{pulse}/{area}", 0)}
    kicked = box(fluid=fluid, domain={"periodic": "x"}, time=run)
    assert kicked.scales.speed == approx(1 / 2, rel=0.01)  # the impulse over the density


@pytest.mark.parametrize("radius", [1e-2, 1e-5])
def test_a_small_force_sets_the_speed_by_its_total(radius):
    """A point force of 1000 gives speeds of 1000 / (4 pi), times a logarithm."""
    spot = f"{1000 / np.pi / radius**2}*exp(-((x - 0.3)^2 + (y - 0.6)^2)/{radius**2})"
    assert 1000 / (4 * np.pi) < box(fluid={"body_force": (0, spot)}).scales.speed < 1e4


@pytest.mark.parametrize("profile", [profile for profile, _ in narrow(1)])
def test_a_slight_bump_on_a_broad_field_breaks_a_mirror(profile):
    along, twin, mirrored = profile.format(s="y"), profile.format(s="(1 - y)"), {"mirror": "y"}
    spot = profile.format(s="x")

    def cases(bump):
        yield {"fluid": {"body_force": (f"sin(pi*y) + 0.001*{spot}*({bump})", 0)}}
        yield {
            "boundaries": {"x_lower": inlet(f"y*(1-y) + 1e-4*({bump})", 0), "x_upper": "outflow"}
        }

    for tables in cases(f"{along} + {twin}"):
        assert box(domain=mirrored, **tables).mirrors
    for tables in cases(along):
        with pytest.raises(vp.InputError, match="no symmetry"):
            box(domain=mirrored, **tables)


def test_a_slot_that_is_off_the_middle_breaks_a_mirror():
    faces = {"x_lower": inlet("(y > 0.499)*(y < 0.5012)", 0), "x_upper": "outflow"}
    with pytest.raises(vp.InputError, match="no symmetry"):
        box(domain={"mirror": "y"}, boundaries=faces)


def pipe(force):
    wall = {"shape": "cylinder", "center": (0.5, 0.5, 0), "radius": 0.45, "fluid_inside": True}
    return box(3, {"body_force": force}, {"periodic": "z"}, bodies=[wall])


def test_a_spot_forbids_the_reduced_forms():
    case = pipe((0, 0, "1 + max(0, 1 - ((x - 0.6)^2 + (y - 0.7)^2 + (z - 0.3)^2)/1e-8)"))
    assert find_section(case) is None
    with pytest.raises(vp.InputError, match="the body force is not"):
        find_meridian(case, asked=True, swirl=True, key="form")
    ring = pipe((0, 0, "1 + max(0, 1 - (hypot(x - 0.5, y - 0.5) - 0.2)^2/1e-8)"))
    assert find_meridian(ring, asked=True, swirl=True, key="form") and find_section(ring)


def test_a_pole_or_a_spot_within_a_body_sets_no_scale():
    faces = {"x_lower": inlet("y^-0.5", 0), "x_upper": "outflow"}
    assert box(boundaries=faces).scales.speed < 100
    post = [{"shape": "disc", "center": (0.5, 0.5), "radius": 0.2}]
    hidden = {"body_force": ("1e9*(hypot(x - 0.5, y - 0.5) < 0.01)", 0)}
    assert box(fluid=hidden, bodies=post).scales == box(bodies=post).scales


def test_a_python_function_is_said_to_be_sampled():
    def spot(points, _time):
        return (np.linalg.norm(points - 0.3, axis=1, keepdims=True) < 1e-4) * np.ones_like(points)

    (warning,) = box(fluid={"body_force": spot}).warnings
    assert "zero wherever it was sampled" in warning
    case = pipe(lambda points, time: spot(points, time) + np.array([0, 0, 1]))
    assert not case.warnings and not reduced_functions(case, "3d")
    assert "samples of the Python function" in reduced_functions(case, "section")[0]


def test_the_mean_speed_of_a_flow_rate_is_that_over_the_true_section():
    walls = [
        {"shape": "cylinder", "center": (0.5, 0.5, 0), "radius": radius, "fluid_inside": inside}
        for radius, inside in ((0.45, True), (0.4, False))
    ]
    case = box(3, {"flow_rate": (0, 0, 1)}, {"periodic": "z"}, bodies=walls)
    assert case.scales.speed == approx(1 / (np.pi * (0.45**2 - 0.4**2)), rel=5e-3)


def test_the_stream_sets_the_speed_and_not_a_perturbation():
    initial = {"velocity": ("2 + 0.5*sin(pi*y)", 0)}
    assert box(boundaries={"default": inlet(2, 0)}, initial=initial).scales.speed == 2
    assert box(initial=initial).scales.speed == approx(2.5, rel=1e-5)
