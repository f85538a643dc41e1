"""Start-up, stopping and pulsing along ducts, against exact values and a solve on a line."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import cutfem_vp as vp
from benchmarks.references.lines import duct, flow_rates, stopping
from tests.paths.mobility import column


@pytest.mark.parametrize(("is_pipe", "bingham", "time"), [(False, 5, 0.1435), (True, 20, 0.0225)])
def test_a_flow_stops_at_its_time_and_then_costs_few_steps(is_pipe, bingham, time):
    result = vp.solve(stopping(bingham, is_pipe, end=100), accuracy="2%")
    assert result.solver == "transient" and result.at_rest and result.time == 100
    assert result.start_times == [] and result.stop_times == [approx(time, rel=0.005)]
    assert abs(result.stop_times[0] - time) < result.error_bars["stop_times.0"] + 5e-5
    assert (column(result, "time") > time).sum() < 20 and not result.flow_rate
    assert "comes to rest at" in result.table()


def test_a_drive_that_just_passes_the_threshold_with_the_exact_law():
    case = duct("sin(2*pi*t)", 0.32, yield_stress=0.9, regularization=0)
    result = vp.solve(case, accuracy="3%")
    times, rates = flow_rates(lambda t: np.sin(2 * np.pi * t), 0.32, yield_stress=0.9, steps=600)
    errors = column(result, "flow_rate") - np.interp(column(result, "time"), times, rates)
    assert abs(errors).max() < result.error_estimate * rates.max() < 0.03 * rates.max()
    assert result.flow_rate == approx(0.003827, abs=result.error_bars["flow_rate"])
    onset = brentq(lambda t: np.sin(2 * np.pi * t) - 0.9, 0, 0.25)
    assert result.start_times == [approx(onset, abs=1.5 * result.error_bars["start_times.0"])]
    assert not result.sample([0.2, 0.3]).strain_rate


def test_steps_land_on_a_jump_and_the_bar_holds_across_it():
    case = duct("4 * (t < 0.2)", 0.25, yield_stress=1, flow_index=0.6, is_pipe=True)
    result = vp.solve(case, accuracy="5%")
    law = {"yield_stress": 1, "flow_index": 0.6, "is_pipe": True}
    rates = flow_rates(lambda t: 4 * (t <= 0.2 + 1e-9), 0.25, **law, steps=1000)[1]
    assert abs(column(result, "time") - 0.2).min() < 1e-9 and result.start_times == [0]
    assert result.flow_rate == approx(rates[-1], abs=result.error_bars["flow_rate"])


def channel(inlet, end, **fluid):
    return vp.Case(
        domain={"lower": (0, -1), "upper": (2, 1), "mirror": "y"},
        fluid=vp.Newtonian(**{"viscosity": 1, "density": 1} | fluid),
        boundaries={"x_lower": inlet, "x_upper": "outflow"},
        time={"end": end},
    )


def admittance(frequency):
    """Of Womersley's flow between plates: the flow rate over the pressure gradient."""
    root = np.sqrt(1j * frequency)
    return 2 * (1 - np.tanh(root) / root) / (1j * frequency)


@pytest.mark.parametrize("solver", ["transient", "dolfinx", "projection"])
def test_a_pressure_in_time_gives_womersleys_flow_and_its_period(solver):
    case = channel({"type": "outflow", "pressure": "2*sin(4*t)"}, 5.5)
    result = vp.solve(case, solver, n=12 if solver == "projection" else 8)
    swing = result.summary()["oscillations"]["flow_rate"]
    assert swing["period"] == approx(np.pi / 2, rel=0.005)
    assert swing["amplitude"] == approx(abs(admittance(4)), rel=0.015)
    assert column(result, "flow_rate")[-1] == approx((admittance(4) * np.exp(22j)).imag, abs=0.006)
    assert result.faces["x_lower"].pressure == approx(2 * np.sin(22))


@pytest.mark.parametrize("solver", ["transient", "dolfinx", "projection"])
def test_a_flow_rate_in_time_takes_womersleys_pressure(solver):
    case = channel({"type": "flow-rate", "value": "sin(2*t)"}, 2)
    result = vp.solve(case, solver, n=16 if solver == "projection" else 8)
    assert column(result, "flow_rate")[-1] == approx(np.sin(4), rel=1e-3)
    exact = 2 * (np.exp(4j) / admittance(2)).imag
    assert result.faces["x_lower"].pressure == approx(exact, rel=0.02)


@pytest.mark.parametrize("solver", ["transient", "steady"])
def test_without_inertia_the_flow_follows_its_drive(solver):
    case = channel({"type": "outflow", "pressure": "3*t"}, 1, density=0)
    result = vp.solve(case, solver, n=4)
    assert column(result, "flow_rate") == approx(column(result, "time"), abs=1e-3)


def test_taylor_green_vortices_converge_at_second_order_in_time():
    case = vp.cases.taylor_green(reynolds=40).replace(
        outputs={"top": {"value": "u", "at": (0.25, 0)}}
    )
    runs = [
        vp.solve(case.replace(time={"end": 0.5, "step": 0.5 / steps}), "transient", n=40)
        for steps in (8, 16)
    ]
    errors = np.array([run.outputs["top"] for run in runs]) / np.exp(-(np.pi**2) / 10) - 1
    assert np.log2(errors[:-1] / errors[1:]) == approx(2, abs=0.2) and abs(errors[-1]) < 4e-3


def test_a_given_step_counts_in_the_bar():
    result = vp.solve(duct(1, 0.4).replace(time={"end": 0.4, "step": 0.1}), "transient")
    exact = flow_rates(lambda t: 1, 0.4, steps=200)[1][-1]
    assert result.status == "short" and "time.step" in result.shortfall
    assert result.flow_rate == approx(exact, abs=result.error_bars["flow_rate"])
