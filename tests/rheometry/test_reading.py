"""Files as instruments and people save them. Each holds the curve 12 + 3.5 rate^0.45."""

import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from pytest import approx

import cutfem_vp as vp
from tests.rheometry.helpers import HEADER, PLAIN, RATES, STRESSES, assert_true, commas, rows

HOLD = np.full(5, 100.0)
AS_SAVED = {
    "plain": PLAIN,
    "no header": rows("{r:g}\t{s:g}"),
    "no header, a title": "Gel 7\n\n" + rows("{r:g},{s:g}"),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": ("Scherrate (s-\xb9);Viskosit\xe4t (mPa\xb7s)\n" + rows("{r:g};{mv:g}")).encode(
        "cp1252"
    ),
    "decimal commas": commas(PLAIN.replace(",", ";")),
    "decimal commas, quoted": HEADER + commas(rows('"{r:g}","{s:.3f}"')),
    "decimal commas, spaces": commas(rows("{r:g} {s:.3f}")),
    "thousands": HEADER + rows('"{r:,.3f}",{s:.3f}'),
    "thousands, German": HEADER.replace(",", ";")
    + rows("{r:,.3f};{s:.3f}").translate(str.maketrans(",.", ".,")),
    "title and blank rows": "Gel, batch 7\n\n" + PLAIN.replace("\n", "\n,\n"),
    "capitals": PLAIN.upper(),
    "other order": "Nr,stress_kPa,shear_rate_1/s\n" + rows("{i},{ks:g},{r:g}", RATES[::-1]),
    "units below": "Stress\tRate\nPa\t1/s\n" + rows("{s:g}\t{r:g}"),
    "symbols": "\u03b3\u0307 / s\u207b\xb9,\u03c4 in Pa\n" + rows("{r:g},{s:g}"),
    "aligned": "# shear rate (1/s)  stress (Pa)\n" + rows("{r:12.4e} {s:12.4e}"),
    "markdown": "| rate (1/s) | stress (Pa) |\n|---|---|\n" + rows("| {r:g} | {s:g} |"),
    "across": f"rate,{','.join(map(str, RATES))}\nstress,{','.join(map(str, STRESSES))}\n",
    "sums beside it": PLAIN.replace("\n0.5,14.562", "\n0.5,14.562,,mean,41.5"),
    "backwards": HEADER + rows("-{r:g},-{s:g}"),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_a_plain_table_however_it_is_saved(name, fit):
    assert_true(fit(AS_SAVED[name]))


def interval(number, rates, factor=1.0):
    return (
        f"Intervalle et points de donn\xe9es:\t{number}\t{len(rates)}\n"
        "Interval donn\xe9es:\tPoint No.\tContrainte de Cisaillement\t"
        "Gradient de Cisaillement\tEtat\n\t\t\t\t\n\t\t[Pa]\t[1/s]\t\n"
        + commas(rows("\t{i}\t{s:g}\t{r:g}\tDy_auto", rates, factor))
    )


def anton_paar(sample, factor=1.0):
    steps = [HOLD, RATES[::-1], RATES]
    intervals = "\n".join(interval(i, rates, factor) for i, rates in enumerate(steps, start=1))
    return f"Test:\t{sample}\n\nR\xe9sultat:\tCourbe\n\n{intervals}\n"


TA_STEPS = {
    "Peak hold - 1": "Shear rate\tStress\n1/s\tPa\n" + rows("{r:g}\t{s:g}", HOLD, 1.2),
    "Flow sweep - 2": "Stress\tNormal stress\tShear rate\nPa\tPa\t1/s\n"
    + rows("{s:g}\t{i}\t{r:g}"),
    "Amplitude sweep - 3": "Oscillation stress\tStorage modulus\tOscillation strain rate\n"
    "Pa\tPa\t1/s\n" + rows("{r:g}\t80\t{r:g}"),
    "Flow sweep - 4": "Shear rate\tViscosity\n1/s\tPa.s\n" + rows("{r:g}\t{v:g}", RATES[::-1]),
}
MALVERN = "Action Name;Shear stress(Pa);Shear rate(s-\xb9);Frequency(Hz)\n" + commas(
    rows("Pre Shear;{s:g};{r:g};", HOLD, 1.2)
    + rows("Down;{s:g};{r:.4E};", RATES[::-1])
    + rows("Table;{r:g};{r:g};1")
    + rows("Creep;20;{r:g};")
    + rows("Up;{s:g};{r:.4E};")
)
EXPORTS = {
    "Courbe, interval 2; Courbe, interval 3": anton_paar("Gel").encode("utf-16"),
    "Flow sweep - 2; Flow sweep - 4": "Sample name\tgel\nProcedure name\tPeak hold\n\tFlow sweep\n"
    + "".join(f"\n[step]\n{name}\n{table}" for name, table in TA_STEPS.items()),
    "Down; Up": MALVERN.encode("latin-1"),
}


@pytest.mark.parametrize("steps", EXPORTS)
def test_the_sweeps_of_an_export_are_picked_out_and_fitted_together(steps, fit):
    found = fit(EXPORTS[steps])
    assert_true(found, 2 * len(RATES))
    assert (found.steps, found.warnings) == (steps.split("; "), [])


def test_a_workbook_with_a_sheet_for_each_step(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Sample name", "gel"])
    for name, table in TA_STEPS.items():
        sheet = book.create_sheet(name)
        for line in [name, *table.splitlines()]:
            sheet.append([float(c) if re.fullmatch(r"[\d.]+", c) else c for c in line.split("\t")])
    book.save(tmp_path / "gel.xlsx")
    # sweeps.xls holds the same sheets in the older format.
    for path in tmp_path / "gel.xlsx", Path(__file__).with_name("sweeps.xls"):
        found = vp.fit(path)
        assert_true(found, 2 * len(RATES))
        assert found.steps == ["Flow sweep - 2", "Flow sweep - 4"]


SIDE_BY_SIDE = "".join(f"{r:g},{s:g},{2 * s:g}\n" for r, s in zip(RATES, STRESSES, strict=True))
SAMPLES = {
    "Gel 2": anton_paar("Gel 1") + anton_paar("Gel 2", 2),
    "thick": "Sample," + HEADER + rows("thin,{r:g},{s:g}") + rows("thick,{r:g},{s:g}", factor=2),
    "B": "Rate [1/s],Stress A [Pa],Stress B [Pa]\n" + SIDE_BY_SIDE,
    "aged": f"Fresh\n{PLAIN}\nAged\n{HEADER}" + rows("{r:g},{s:g}", factor=2),
    "5 degrees": "Temp (C)," + HEADER + rows("40,{r:g},{s:g}") + rows("5,{r:g},{s:g}", factor=2),
}


@pytest.mark.parametrize("step", SAMPLES)
def test_of_several_samples_one_must_be_chosen(step, fit):
    with pytest.raises(vp.InputError, match=f"(?i)several samples; choose with --step.*{step}"):
        fit(SAMPLES[step])
    assert_true(fit(SAMPLES[step], step=step), len(RATES) * (1 + (step == "Gel 2")), factor=2)


def test_sweeps_that_differ_are_named(fit):
    (warning, *_) = fit(PLAIN + rows("{r:g},{s:g}", RATES[::-1], 1.2)).warnings
    assert "'lines 2 to 10' and 'lines 11 to 19' differ by 20%" in warning


def test_points_that_cannot_be_right_are_left_out_and_named(fit):
    lines = PLAIN.splitlines()
    lines[1:1] = ["0.001,-0.4", "0,3", "0.005,#DIV/0!", "0.01,0.003"]
    found = fit("\n".join([*lines[:9], "20,2500", *lines[9:]]))
    assert_true(found)
    assert [text.partition(", far")[0] for text in found.summary()["left_out"]] == [
        "line 2: a stress of -0.4",
        "line 3: a rate of 0",
        "line 4: no stress",
        "line 5: a stress of 0.003",
        "line 10: a stress of 2500",
    ]
    assert_true(fit(PLAIN + "2000,60\n", rates=["6 1/min", 1500]), len(RATES) - 1)
    assert_true(fit(PLAIN, rates=[1, np.inf]), len(RATES) - 3)


AMBIGUOUS = {
    "rate,viscosity": rows("{r:g},{v:g}"),
    "stress,rate": rows("{s:g},{r:g}"),
    ",rate,stress [kPa]": rows("{i},{r:g},{ks:g}"),
    "rate,stress": "X,Y\n" + rows("{r:g},{s:g}"),
}


@pytest.mark.parametrize("columns", AMBIGUOUS)
def test_columns_in_doubt_must_be_named(columns, fit):
    with pytest.raises(vp.InputError, match="--columns"):
        fit(AMBIGUOUS[columns])
    assert_true(fit(AMBIGUOUS[columns], columns=columns))


REFUSALS = {
    "holds no table": "",
    "more numbers than there are headings": commas(PLAIN),
    "'1,000' may be 1000 or 1": "rate\tstress\n10\t20\n100\t40\n1,000\t90\n",
    "should be a stress": PLAIN.replace("[Pa]", "[mm]"),
    "viscosity is 1000 times": "rate,stress,viscosity [Pa s]\n" + rows("{r:g},{s:g},{mv:g}"),
    "--columns rpm,dial": "600,60\n300,45\n200,38\n100,29\n6,14\n3,12\n",
    "for a Fann 35 alone": "RPM,Dial reading\n6,12\n12,19\n30,33\n60,52\n",
    "model needs 3": HEADER + rows("{r:g},{s:g}", HOLD),
    "neither text nor a workbook": bytes(range(1, 256)) + bytes(100) + b"end",
    "no workbook that can be read": b"PK\x03\x04 cut short",
    "over the limit of 16 MiB": bytes(17 << 20),
    "over 2,000,000 cells": "1,2,3,4\n" * 500_000,
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals_name_the_cause(words, fit):
    with pytest.raises(vp.InputError) as refusal:
        fit(REFUSALS[words])
    assert refusal.value.key.endswith("curve.csv") and words in refusal.value.problem


def test_a_workbook_that_unpacks_to_too_much_is_not_opened(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/sharedStrings.xml", bytes(65 << 20))
    with pytest.raises(vp.InputError, match="unpacks to over 64 MiB"):
        vp.fit(tmp_path / "big.xlsx")


@pytest.mark.parametrize(
    "text",
    [
        "Speed (RPM);Dial reading (deg)\n600;71\n300;48\n200;39\n100;28\n6;11\n3;9,5\n",
        "R600,R300,R200,R100,R6,R3\n71,48,39,28,11,9.5\n",
        "\u03b8600\t71\n\u03b8300\t48\n\u03b8200\t39\n\u03b8100\t28\n\u03b86\t11\n\u03b83\t9.5\n",
        "Mud check, well 7\nDepth,R600,R300,R200,R100,R6,R3,MW\n900 ft,71,48,39,28,11,9.5,10\n",
        "RPM,600,300,200,100,6,3\nDial,71,48,39,28,11,9.5\n",
    ],
)
def test_dial_readings_as_mud_reports_give_them(text, fit):
    points = fit(text).points()
    assert [p["stress"] / 0.5107 for p in points] == approx([71, 48, 39, 28, 11, 9.5])
    assert [p["nominal_rate"] / 1.7023 for p in points] == approx([600, 300, 200, 100, 6, 3], 1e-4)
