"""Files that invite a wrong fit. The sample is 12 + 3.5 rate^0.45, or a multiple of that."""

import re

import numpy as np
import pint
import pytest
from pytest import approx

import cutfem_vp as vp
from tests.rheometry.helpers import HEADER, PLAIN, RATES, STRESSES, assert_true, commas, rows

OIL = HEADER + "".join(f"{rate:g},{0.2 * rate:g}\n" for rate in RATES)
HOLD = np.full(20, 50.0)


def refusal(fit, content, **options):
    with pytest.raises(vp.InputError) as caught:
        fit(content, **options)
    return caught.value.problem


def offered(problem):
    return re.findall(r"'([^']*)'", problem.partition("--step")[2])


@pytest.mark.parametrize("title", ["-- Calibration Data --\nSlope = 13.6", "Viscosity standard"])
def test_a_calibration_is_not_the_sample(title, fit):
    text = f"{title}\n{OIL}\nRaw Data\n{PLAIN}"
    assert_true(fit(text))
    oil = fit(text, step=title.split()[1]).fluid
    assert (oil.consistency, oil.flow_index) == approx((0.2, 1))
    held = f"{title}\n{OIL}\nRaw Data\n{HEADER}" + rows("{r:g},{s:g}", HOLD)
    assert "has 1 rate(s)" in refusal(fit, held)


def test_a_table_above_a_log_with_no_sweep_is_not_taken_in_silence(fit):
    text = f"S60\n{OIL}\nRaw Data\n{HEADER}" + rows("{r:g},{s:g}", HOLD)
    assert re.match("the fit is of 'S60'.*'Raw Data'", fit(text).warnings[0])


def test_the_ramps_of_a_log_are_listed_if_the_sample_changes(fit):
    def log(*factors):
        cycles = (rows("{r:g},{s:g}", np.append(HOLD, RATES), factor) for factor in factors)
        return f"Calibration\n{OIL}\nLog\n{HEADER}{''.join(cycles)}"

    names = offered(refusal(fit, log(3, 2, 1)))
    for name, factor in zip(names, (3, 2, 1), strict=True):
        assert_true(fit(log(3, 2, 1), step=name), factor=factor)
    assert_true(fit(log(1, 1, 1)), 3 * len(RATES))


def test_stairs_are_a_flow_curve_and_a_start_up_is_none(fit):
    assert_true(fit(HEADER + rows("{r:g},{s:g}", np.repeat(RATES, 6))), 6 * len(RATES))
    start = rows("{r:g},{s:g}", np.append([10, 30, 42, 47], HOLD))
    assert "is no flow sweep" in fit(HEADER + start).warnings[0]


def viscometer(per_rpm, per_degree, columns=slice(None)):
    speeds = np.array([600, 300, 200, 100, 6, 3])
    stresses = 12 + 3.5 * (per_rpm * speeds) ** 0.45
    table = {"Rotor(RPM)": speeds, "Dial reading(deg.)": stresses / per_degree}
    table |= {"Shear Rate(1/s)": per_rpm * speeds, "Shear Stress (Pa)": stresses}
    return dict(list(table.items())[columns])


@pytest.mark.parametrize("constants", [(0.8503, 0.5107), (1.7023, 0.1021)], ids=["bob", "spring"])
def test_an_instruments_own_rates_and_stresses_come_before_its_dial(constants):
    assert_true(vp.fit(viscometer(*constants), "herschel-bulkley"), 6)


def test_a_dial_is_corrected_only_for_the_usual_bob():
    alone, beside = (vp.fit(viscometer(1.7023, 0.5107, slice(count))) for count in (2, 4))
    assert beside.fluid == alone.fluid and "nominal_rate" in beside.points()[0]
    with pytest.raises(vp.InputError, match="usual bob"):
        vp.fit(viscometer(0.8503, 0.5107, slice(3)))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_rheowins_segments_and_headings(separator, fit):
    text = ";t in s;\u03c4 in Pa;\u0263 in -;\u0263\u0307 in 1/s;T in \xb0C\n"
    text += rows("1|{i};{i};{s:g};{i};{r:g};20", HOLD[:3], 1.3)
    text += rows("2|{i};{i};{s:g};{i};{r:g};20")
    for options in {}, {"columns": ",,stress,,rate"}:
        found = fit(commas(text).replace(";", separator), **options)
        assert_true(found)
        assert (found.steps, found.warnings) == (["segment 2"], [])


def test_a_hold_is_cut_from_a_sweep_that_no_column_parts(fit):
    assert_true(fit(HEADER + rows("{r:g},{s:g}", HOLD, 1.3) + rows("{r:g},{s:g}")))


def two(form, first, second, between=""):
    """Two samples. The second is twice as stiff."""
    blocks = (rows(form.replace("@", mark), factor=k) for k, mark in enumerate((first, second), 1))
    return between.join(blocks)


def blocks(first, second, header=""):
    return f"{first}\n{header}" + two("{r:g},{s:g}", "", "", f"\n{second}\n{header}")


LABELLED = "@,{r:g},{s:g}"
SAMPLES = {
    "a concentration": "Clay [wt%]," + HEADER + two(LABELLED, "2.5", "4"),
    "an age": "Aging time (h)," + HEADER + two(LABELLED, "0", "24"),
    "a comment": "Comment," + HEADER + two(LABELLED, "fresh", "aged"),
    "names that differ in a sign": "Grade," + HEADER + two(LABELLED, "C+", "C-"),
    "a name in the first row alone": f"Paste,{HEADER}one" + two(LABELLED, "", "", "two"),
    "a name after bare columns": two("{r:g},{s:g},@", "one", "two"),
    "titles with two numbers": blocks("1,mud A,1", "2,mud B,1"),
    "the same, with headings": blocks("1,mud A,1", "2,mud B,1", HEADER),
    "titles with one number": blocks("mud,1", "mud,2"),
    "titles of two cells": blocks("mud A,well 7", "mud B,well 7", HEADER),
    "titles over a common line": blocks("mud A\ncone", "mud B\ncone", HEADER),
    "comments for titles": blocks("# mud A", "# mud B"),
    "titles in brackets": blocks("[mud A]", "[mud B]"),
    "a key and its value": blocks("Temperature:,60", "Temperature:,20", HEADER),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_samples_are_listed_and_each_choice_fits_its_own(name, fit):
    names = offered(refusal(fit, SAMPLES[name]))
    for factor, step in zip((1, 2), names, strict=True):
        assert_true(fit(SAMPLES[name], step=step), factor=factor)


@pytest.mark.parametrize(("heading", "label"), [("grade", "oil-{}"), ("id", "{}")])
def test_oils_of_three_points_each_are_not_one_plastic(heading, label, tmp_path):
    viscosities = [100 / 1.7**k for k in range(8)]
    lines = [
        f"{label.format(k)},{stress / viscosity},{stress}\n"
        for k, viscosity in enumerate(viscosities)
        for stress in (73.6, 80, 86.4)
    ]
    (path := tmp_path / "oils.csv").write_text(f"{heading},{HEADER}{''.join(lines)}")
    fits = [vp.fit(path, step=name) for name in offered(refusal(vp.fit, path))]
    assert [each.fluid.viscosity for each in fits] == approx(viscosities)
    assert not any(each.warnings for each in fits)


def test_columns_and_lines_that_name_no_sample_part_nothing(fit):
    rates = np.geomspace(0.01, 1000, 24)
    stresses = (12 + 3.5 * rates**0.45) * np.random.default_rng(0).normal(1, 0.05, 24)
    lines = [
        f"{rate},{stress},{1 + i // 8 / 1e3},{i % 4},10:0{i // 6}\n"
        for i, (rate, stress) in enumerate(zip(rates, stresses, strict=True))
    ]
    lines.insert(12, "# range changed\n")
    found = fit("rate [1/s],stress [Pa],gap [mm],channel,stamp\n" + "".join(lines))
    assert (found.steps, len(found.points())) == (["table"], 24)


def test_a_coarse_clock_does_not_part_a_loop(fit):
    lines = (rows("{r:g},{s:g}") + rows("{r:g},{s:g}", RATES[::-1], 0.7)).splitlines()
    text = "Time [min]," + HEADER + "".join(f"{i // 3},{line}\n" for i, line in enumerate(lines))
    found = fit(text)
    assert found.steps == ["table"] and "differ by 43%" in found.warnings[0]


@pytest.mark.parametrize("heading", ["Temperature [\xb0C]", "T in \xb0C", "Sample temp (K)"])
def test_a_temperature_that_drifts_is_named(heading, fit):
    points = zip(RATES, STRESSES, np.linspace(29, 56, len(RATES)), strict=True)
    text = f"rate [1/s],stress [Pa],{heading}\n" + "".join(f"{r},{s},{t}\n" for r, s, t in points)
    for options in {}, {"columns": "rate,stress"}:
        (warning,) = fit(text, **options).warnings
        assert "temperature ranges from 29 to 56 degrees" in warning


@pytest.mark.parametrize(
    "header",
    ["\u03b3 [%],tau [Pa]", "gamma in %,tau in Pa", "\u03b3 (-),tau (Pa)", "gamma,tau\n%,Pa"],
)
def test_a_strain_is_no_rate(header, fit):
    for options in {}, {"columns": "rate,stress"}:
        problem = refusal(fit, f"{header}\n" + rows("{r:g},{s:g}"), **options)
        assert "is a strain" in problem and "--columns" not in problem


def test_a_strain_beside_the_rate_is_passed_over_and_a_percentage_is_no_stress(fit):
    assert_true(fit("\u03b3,\u03b3\u0307,\u03c4\n" + rows("{i},{r:g},{s:g}")))
    assert "should be a stress" in refusal(fit, PLAIN.replace("[Pa]", "[%]"))


@pytest.mark.parametrize("text", [rows(",{s:g},{r:g}"), rows("{v:g},{r:g}"), rows("{r:g},,{v:g}")])
def test_the_columns_that_a_refusal_offers_give_the_right_fit(text, fit):
    (columns,) = re.findall(r"--columns ([\w,]*\w);", refusal(fit, text))
    assert_true(fit(text, columns=columns))


def test_a_refusal_offers_a_dials_columns_in_their_order(fit):
    assert "--columns dial,rpm" in refusal(fit, "60,600\n45,300\n38,200\n29,100\n14,6\n12,3\n")


NOTHING_TO_OFFER = {
    "another dial": "RPM,Dial reading\n6,12\n12,19\n30,33\n60,52\n",
    "an oscillation": "Frequency [Hz],Storage modulus [Pa]\n" + rows("{r:g},{s:g}"),
    "holds": "Step," + HEADER + rows("a,{r:g},{s:g}", HOLD) + rows("b,{r:g},{s:g}", 2 * HOLD),
    "one hold": HEADER + rows("{r:g},{s:g}", HOLD),
}


@pytest.mark.parametrize("name", NOTHING_TO_OFFER)
def test_no_option_is_offered_where_each_would_give_a_wrong_fit(name, fit):
    assert "--" not in refusal(fit, NOTHING_TO_OFFER[name])


def test_named_columns_keep_the_files_units_and_samples(fit):
    text = "No,X [1/s],Y [kPa],Temp [C]\n" + two("{i},{r:g},{ks:g},@", "40", "5")
    assert "[Pa]" not in refusal(fit, text)
    assert offered(refusal(fit, text, columns=",rate,stress")) == ["40 degrees", "5 degrees"]
    assert_true(fit(text, columns=",rate,stress", step="5 degrees"), factor=2)
    assert "takes 'Shear rate [1/s]' for the stress" in fit(OIL, columns="stress,rate").warnings[0]


def test_columns_of_pint_quantities():
    u = pint.UnitRegistry()
    columns = {"rate": 60 * RATES / u.min, "stress": STRESSES / 1e3 * u.kPa}
    assert_true(vp.fit(columns, rates=[0 / u.s, 1e4 / u.s]))
