"""Given flow rates, wall slip and the exact law, as a case holds and checks them."""

import tomllib

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks.references import ducts
from cutfem_vp.cases import storage
from cutfem_vp.cases.analysis.anchoring import check_anchored

PIPE = {"shape": "cylinder", "center": [0, 0, 0], "radius": 0.5, "fluid_inside": True}
GEL = {"model": "bingham", "viscosity": 2, "yield_stress": 3}
FED = {"x_lower": {"type": "flow-rate", "value": 3}, "x_upper": "outflow"}


def pipe(fluid=(), body=(), mirror=()):
    return vp.Case(
        domain={"lower": [-1, -1, 0], "upper": [1, 1, 2], "periodic": "z", "mirror": mirror},
        fluid=GEL | {"flow_rate": [0, 0, 2]} | dict(fluid),
        bodies=[PIPE | dict(body)],
    )


def channel(boundaries=FED, fluid=(), **domain):
    domain = {"lower": [0, 0], "upper": [4, 2]} | domain
    return vp.Case(domain=domain, fluid=GEL | dict(fluid), boundaries=boundaries)


def test_a_flow_rate_imposes_its_mean_speed():
    assert channel().scales.speed == pytest.approx(1.5)
    assert pipe().flow_scales.speed == pytest.approx(2 / (np.pi / 4), rel=0.03)


def test_a_flow_rate_face_is_open_and_fed_along_its_normal():
    inlet, outlet = channel().faces[:2]
    assert (inlet.flow_rate, inlet.held, inlet.has_pressure) == (3, (False, True), False)
    assert (outlet.flow_rate, outlet.has_pressure) == (None, True)


def test_flow_rates_and_slip_take_units():
    slip = {"yield_stress": "1 kPa", "friction": "2 Pa s^0.5/mm^0.5", "index": 0.5}
    case = pipe({"flow_rate": "[0, 0, 60] L/min"}, {"slip": slip})
    assert case.fluid.flow_rate == pytest.approx((0, 0, 1e-3))
    assert dict(case.bodies[0].slip) == pytest.approx(
        {"yield_stress": 1e3, "friction": 2 * 1e3**0.5, "index": 0.5}
    )
    case = channel(FED | {"x_lower": {"type": "flow-rate", "value": "5 cm^2/s"}})
    assert (case.faces[0].flow_rate, case.units) == (pytest.approx(5e-4), "SI")


@pytest.mark.parametrize(
    "case",
    [
        pipe({"regularization": 0}, {"slip": {"friction": 2}}),
        channel(FED | {"default": {"slip": {}}}),
    ],
)
def test_the_keys_survive_a_case_file_and_storage(case):
    assert vp.Case(**tomllib.loads(vp.cases.to_toml(case))) == case
    assert storage.unpack(*storage.pack(case)) == case


def test_the_slip_law_tends_to_the_threshold_law():
    speeds = np.array([0.01, 0.3, 7])
    coefficient, slope = vp.Slip(yield_stress=5, friction=3, index=0.5).law(1e-6)(speeds)
    assert coefficient * speeds == pytest.approx(5 + 3 * speeds**0.5)
    assert coefficient + slope * speeds == pytest.approx(1.5 * speeds**-0.5)
    assert vp.Slip(yield_stress=5).law(1e-6)(0.0) == pytest.approx((5e6, 0))


def test_the_exact_law_is_approached_from_the_default_regularization():
    exact = pipe({"regularization": 0})
    assert exact.fluid.is_exact
    assert exact.resolved_fluid == pipe().resolved_fluid


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pipe({"flow_rate": [1, 0, 0]}), "fluid.flow_rate: .* x is not"),
        (lambda: pipe({"flow_rate": [0, 1]}), "fluid.flow_rate: needs 3"),
        (lambda: pipe({"flow_rate": "[0, 0, 1] m/s"}), "should be a flow rate"),
        (lambda: pipe({"regularization": -1}), "fluid.regularization"),
        (lambda: pipe(body={"slip": {"friction": -1}}), "bodies.0.slip.friction"),
        (lambda: pipe({"flow_rate": [0, 0, 1], "density": 1}, mirror="z"), "creeping"),
        (lambda: channel({"x_lower": FED["x_lower"]}), "x_lower: .* given pressure"),
        (lambda: channel({"x_lower": "flow-rate"}), "x_lower.value: is missing"),
        (lambda: channel({"x_lower": {"type": "flow-rate", "value": [1, 0]}}), "x_lower.value"),
        (lambda: channel(FED | {"x_lower": {"type": "flow-rate", "value": "1 L/s"}}), "m\\^2/s"),
        (lambda: channel({"y_lower": {"type": "slip", "slip": {}}}), "only a wall"),
        (lambda: channel(mirror="x"), "x_lower breaks it"),
        (lambda: channel(FED | {"y_lower": {"slip": {"friction": 1}}}, mirror="y"), "y_lower"),
    ],
)
def test_bad_drives_are_refused_by_their_key(make, message):
    with pytest.raises(vp.InputError, match=message):
        make()


def test_a_blocked_flow_rate_is_refused():
    plate = vp.Box(lower=(1, -1), upper=(2, 3))
    with pytest.raises(vp.InputError, match=r"x_lower: the bodies block"):
        channel().replace(bodies=[plate])
    with pytest.raises(vp.InputError, match=r"flow_rate: the bodies block the flow along x"):
        channel({}, {"flow_rate": [1, 0]}, periodic="x").replace(bodies=[plate])


def test_free_slip_anchors_nothing_along_a_wall():
    def check(case):
        check_anchored(case, case.region())

    with pytest.raises(vp.InputError, match="turning about z"):
        check(pipe(body={"slip": {}}))
    check(pipe(body={"slip": {}}, mirror="x"))
    with pytest.raises(vp.InputError, match="sliding along z"):
        check(pipe({"flow_rate": None}, {"slip": {}}, mirror="x"))
    check(channel({"default": {"slip": {"friction": 1}}}, periodic="x"))
    bubble = vp.Body(shape=vp.Sphere(center=(2, 1), radius=0.3), force=(0, 1), slip={})
    with pytest.raises(vp.InputError, match="nothing sets its spin"):
        check(channel({}).replace(bodies=[bubble]))
    check(channel({}, mirror="x").replace(bodies=[bubble]))


@pytest.mark.parametrize(("index", "plug"), [(0.2, 0.99), (0.6, 0.5), (1.5, 0.01)])
def test_the_exact_pipe_finds_the_gradient_for_a_flow_rate_with_slip(index, plug):
    rate = ducts.pipe_flow_rate(2, plug, index)
    fluid = vp.HerschelBulkley(consistency=1, flow_index=index, yield_stress=plug, regularization=0)
    slip = vp.Slip(yield_stress=0.5, friction=0.5 / rate**2, index=2)  # so it slips at `rate`
    fluid = fluid.replace(flow_rate=(0, 0, rate * (1 + np.pi)))
    case = ducts.pipe(fluid, slip, exact={"solution": "pipe"})
    assert case.exact.gradient(case) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("friction", [1, 40])
def test_the_exact_couette_flow_slips_whether_or_not_it_yields(friction):
    case, torque = ducts.slipping_couette(10, vp.Slip(yield_stress=5, friction=friction))
    case = case.replace(fluid=case.fluid.replace(regularization=0))
    assert case.exact.torque(case) == pytest.approx(-torque, rel=1e-5)


def test_the_exact_channel_takes_a_flow_rate_and_slip():
    fluid = {"yield_stress": 0, "flow_rate": [5, 0]}
    case = channel({"default": {"slip": {"friction": 4}}}, fluid, periodic="x")
    case = case.replace(exact={"solution": "channel"})
    speeds = case.exact.velocity_at(case, np.array([[0, 0], [0, 1.0]]), 0)[:, 0]
    assert speeds == pytest.approx([1.5, 3])  # at a gradient of 6
