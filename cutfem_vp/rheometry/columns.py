"""Which columns hold the flow curve: by the file's headings, by `--columns`, or by their looks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from cutfem_vp.errors import InputError
from cutfem_vp.rheometry import fann
from cutfem_vp.rheometry.headings import SI, Heading, read_heading
from cutfem_vp.rheometry.tables import Table, numbers, numeric_columns

# It gives no list to paste, which would be a guess at the order and the units.
NAME_THEM = (
    "name all the columns in their order with --columns, parted by commas: one as rate [UNIT], "
    "one as stress [UNIT], and the others left empty"
)
_FLOW = (*SI, "dial")
_NO_FLOW = ("strain", "time", "temperature")


def pairs(headings: list[Heading]) -> list[tuple[int, int]]:
    """Each column of stresses, or of what stands for them, with its column of rates."""
    for rate, stress in ("rpm", "dial"), ("rate", "stress"), ("rate", "viscosity"):
        rates, stresses = _places(headings, rate), _places(headings, stress)
        if rates and len(rates) == len(stresses):
            return list(zip(rates, stresses, strict=True))
        if len(rates) == 1 and stresses:
            return [(rates[0], column) for column in stresses]
        if len(stresses) == 1 and rates:
            return [(column, stresses[0]) for column in rates]
        if rates and stresses:
            return [(max([c for c in rates if c < s] or rates[:1]), s) for s in stresses]
    return []


def _places(headings: list[Heading], quantity: str) -> list[int]:
    return [column for column, heading in enumerate(headings) if heading.quantity == quantity]


def _without(headings: list[Heading], columns: Sequence[int]) -> list[Heading]:
    return [Heading("") if c in columns else heading for c, heading in enumerate(headings)]


def flow_pairs(table: Table, check: bool) -> list[tuple[int, int]]:
    """`check` is for the file's own headings, which may have slipped or mean something else."""
    if check and pairs(table.headings) and (line := _too_wide(table)):
        raise InputError(
            "",
            f"line {line} has more numbers than there are headings; write decimals with a "
            "point if commas part the columns, and give every column a heading",
        )
    empty = set(range(len(table.headings))) - set(numeric_columns(table.lines))
    headings = _without(table.headings, list(empty))
    if check and len(rates := _places(headings, "rate")) > 1:
        strains = [c for c in rates if re.fullmatch("[\u03b3\u0263]|gamma", table.texts[c])]
        if len(strains) < len(rates):
            headings = _without(headings, [c for c in strains if not headings[c].unit])
    if (check and not has_fann_speeds(table)) or not _is_usual_fann(table, headings):
        headings = _without(headings, _places(headings, "dial"))
    return pairs(headings)


def _too_wide(table: Table) -> int:
    """The first line with a number beyond the headings, or zero."""
    width = max((column + 1 for column, text in enumerate(table.texts) if text), default=0)
    return next((n for n, row in table.lines if row[width:] and isinstance(row[width], float)), 0)


def has_fann_speeds(table: Table) -> bool:
    """Other viscometers have dials too, with other springs and bobs, but do not turn this fast."""
    speeds = _places(table.headings, "rpm")
    return any({300, 600} & set(numbers(table.lines, column)) for column in speeds)


def _is_usual_fann(table: Table, headings: list[Heading]) -> bool:
    """Whether any rates and stresses beside the dial are the nominal ones of R1, B1 and F1.

    The slack allows for rounding, and for tables that take a degree as 1 lbf/100 ft^2.
    """
    usual = (
        ("rpm", "rate", fann.RATE_PER_RPM, 0.03),
        ("dial", "stress", fann.STRESS_PER_DEGREE, 0.08),
    )
    for reading, quantity, constant, slack in usual:
        for read, own in zip(_places(headings, reading), _places(headings, quantity), strict=False):
            heading = headings[own]
            if heading.unit and not heading.has_known_unit:
                continue
            with np.errstate(all="ignore"):
                ratios = numbers(table.lines, own) * heading.scale() / numbers(table.lines, read)
            if (ratios > 0).any() and abs(np.median(ratios[ratios > 0]) / constant - 1) > slack:
                return False
    return True


def renamed(table: Table, columns: Sequence[str]) -> Table:
    """Under the headings of `--columns`. The file's own keep their units, and name the rest."""
    if not pairs(given := [read_heading(text) for text in columns]):
        problem = "--columns needs a rate with a stress or a viscosity, or rpm with dial"
        raise InputError("", f"{problem}; {NAME_THEM}")
    # Headings that have slipped tell nothing.
    owns = [] if _too_wide(table) else list(zip(table.texts, table.headings, strict=False))
    texts, headings, doubts = [], [], []
    blank = "", Heading("")
    named = zip(columns, given, strict=True)
    for (text, heading), (own_text, own) in zip_longest(named, owns, fillvalue=blank):
        if heading.quantity in _FLOW and own.quantity not in _NO_FLOW:
            if not heading.unit and replace(heading, unit=own.unit).has_known_unit:
                heading = replace(heading, unit=own.unit)
            if own.quantity in _FLOW and own.quantity != heading.quantity:
                doubts.append(f"--columns takes '{own_text:.40}' for the {heading.quantity}")
        elif heading.quantity in (*_FLOW, "") and own_text and own.quantity not in _FLOW:
            text, heading = own_text, own
        texts.append(text)
        headings.append(heading)
    return replace(table, texts=texts, headings=headings, assumptions=tuple(doubts))


def guessed(table: Table) -> Table:
    """Two columns without headings are the rate and the stress, if they look like those."""
    used = numeric_columns(table.lines)
    if len(used) != 2:
        raise InputError("", f"has {len(used)} columns of numbers and no headings; {NAME_THEM}")

    def option(one: str, other: str) -> str:
        return f"--columns {',' * used[0]}{one}{',' * (used[1] - used[0])}{other}"

    first, second = (numbers(table.lines, column) for column in used)
    both = (first > 0) & (second > 0)
    is_speed = [set(column[both]) <= fann.SPEEDS and 300 in column for column in (first, second)]
    doubt = ""
    if any(is_speed):
        dial = option("rpm", "dial") if is_speed[0] else option("dial", "rpm")
        doubt = f"look like a viscometer's speeds; if they are a Fann 35's, give {dial}"
    elif len(set(first[both])) > 1:
        slope = np.polyfit(np.log(first[both]), np.log(second[both]), 1)[0]
        if slope < 0.01:
            # A viscosity falls no faster than the rate rises.
            order = ("viscosity", "rate") if slope < -1.05 else ("rate", "viscosity")
            doubt = f"do not rise together; if one is a viscosity in Pa s, give {option(*order)}"
        elif slope > 1.05:
            doubt = f"look like stress, then rate; if so, give {option('stress', 'rate')}"
    if doubt:
        raise InputError("", f"has no headings, and its columns {doubt}; or else {NAME_THEM}")
    headings = [Heading("")] * (used[1] + 1)
    headings[used[0]], headings[used[1]] = Heading("rate", "1/s"), Heading("stress", "Pa")
    note = "the columns have no headings, and are taken as rate in 1/s and stress in Pa"
    return replace(table, headings=headings, assumptions=(note,))


def refusal(table: Table) -> InputError:
    """Why a table's headings give no flow curve. `--columns` is offered only where it can help."""
    found = ", ".join(f"'{text:.30}'" for text in table.texts[:12] if text) or "none"
    problem = f"has no columns of shear rate and stress or viscosity: its headings are {found}"
    held = {
        heading.quantity: text for heading, text in zip(table.headings, table.texts, strict=False)
    }
    if "dial" in held:
        cure = (
            "dial readings are read for a Fann 35 alone, at 300 or 600 rpm and with its usual bob "
            "and spring, so give the rates and stresses that your instrument's constants make"
        )
    elif "strain" in held and "rate" not in held:
        cure = f"'{held['strain']:.30}' is a strain and not a rate, so export a flow sweep"
    elif "oscillation" in held and "rate" not in held:
        cure = "an oscillation gives no flow curve, so export a flow sweep"
    else:
        cure = NAME_THEM
    return InputError("", f"{problem}; {cure}")
