"""Numbers with units, such as "108 mm", converted by pint. It is imported only when one appears."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from cutfem_vp.errors import InputError

MAX_LENGTH = 100

# A unit begins with a letter, or is "per" a time. No formula goes on in that way after a number.
_TIME = (
    r"[mu\xb5\u03bc]?s|h|d|[kM]?a|(?:sec|second|min|minute|hr|hour|day|week|month|year|[kM]?yr)s?"
)
_UNIT = rf"(?:[^\W\d_]|°|%$|(?<=\s)1\s*/\s*[^\W\d]|/\s*(?:{_TIME})$).*"
_NUMBER = (
    r"(?:(?P<whole>\d+)[ -])?(?P<top>\d+)/(?P<bottom>[1-9]\d*)|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
)
_QUANTITY = re.compile(rf"(?P<sign>[-+]?)(?P<number>(?>{_NUMBER}))\s*(?P<unit>{_UNIT})", re.I)
_VECTOR = re.compile(rf"\[(?P<numbers>[^][]*)\]\s*(?P<unit>{_UNIT})")
_WORD = re.compile(r"[^\W\d]+")

# The trade's spellings, in any letter case. pint lacks them, or reads them as something else:
# "cp" as a cup, "gr" as a grain, "Pas" as pascals, and "cfm" as a hundredth of a fermi.
_SPELLINGS = {
    **dict.fromkeys(["cp", "cps"], "centipoise"),
    **dict.fromkeys(["bbl", "bbls", "barrel", "barrels"], "oil_barrel"),
    **dict.fromkeys(["bpd", "bopd"], "(oil_barrel/day)"),
    **dict.fromkeys(["gr", "grs", "gm", "gms"], "gram"),
    **dict.fromkeys(["mil", "mils"], "thou"),
    "bpm": "(oil_barrel/min)",
    "cfm": "(ft**3/min)",
    "dpas": "(dPa*s)",
    "dynes": "dyne",
    "gpm": "(gal/min)",
    "kpa": "kPa",
    "kpas": "(kPa*s)",
    "lbm": "lb",
    "lpm": "(L/min)",
    "mmbbl": "Moil_barrel",
    "mpas": "(mPa*s)",
    "pa": "Pa",
    "pas": "(Pa*s)",
    "pcf": "(lb/ft**3)",
    "ppg": "(lb/gal)",
    "psi": "psi",
    "psig": "psi",
    "rev": "revolution",
    "rpm": "rpm",
    "sg": "(g/cm**3)",
    "sqft": "(ft**2)",
}
# These in their own letter case alone: Mt is a megatonne. D is a day under a stroke, as in bbl/D.
_SYMBOLS = {f"{prefix}Nm": f"({prefix}N*m)" for prefix in ("", "k", "m", "u", "\u03bc")}
_SYMBOLS |= {"mt": "tonne", "MT": "tonne", "D": "day"}
_DYNE = re.compile(r"^[dD]\b(?=[^/]*/\s*(?:sq )?cm)")
_AMBIGUOUS = {
    r"[mM](?:bbl|gal|lb[fm]?|ft)s?|MBBLS?": "M is a thousand in the oilfield and a million in SI; "
    "write k for a thousand",
    r"tons?": "write tonne, short_ton or long_ton",
}

_KINDS = {
    "": "a pure number",
    "m": "a length",
    "s": "a time",
    "deg": "an angle",
    "1/s": "a strain rate",
    "rad/s": "a rate of turning",
    "m/s": "a speed",
    "m/s^2": "an acceleration",
    "m^3/s": "a flow rate",
    "m^2/s": "a flow rate per length",
    "kg/m^3": "a density",
    "N": "a force",
    "N/m": "a force per length",
    "N/m^3": "a force per volume",
    "N m": "a torque",
    "Pa": "a stress",
    "Pa s": "a viscosity",
}


@dataclass(frozen=True)
class Unit:
    """Marks a key of a `Spec` with its SI unit, or with a function from the table to that unit."""

    symbol: str | Callable[[Mapping[str, Any]], str]

    def convert(self, value: Any, table: Mapping[str, Any]) -> Any:
        """The value in this unit, entry by entry. Bare numbers and formulas stay as they are."""
        symbol = self.symbol if isinstance(self.symbol, str) else self.symbol(table)
        if isinstance(value, list | tuple):
            return [self.convert(item, table) for item in value]
        if _is_table(value):
            return [self.convert(row, table) for row in value]
        if (parts := split(value)) is None:
            return value
        numbers, unit = parts
        scale = factor(unit, symbol)
        if isinstance(numbers, list):
            return [_rounded(number * scale) for number in numbers]
        return _rounded(numbers * scale)


def flow_rate_unit(value: Any) -> str | None:
    """Whether a flow rate's unit is that of 3D, or of 2D, where it is per length."""
    if (parts := split(value)) is None:
        return None
    return "m^2/s" if _ratio(_expression(parts[1]), _expression("m^2/s"), parts[1]) else "m^3/s"


def si_unit(value: Any) -> str:
    """The SI unit of a number's own kind, whichever that is."""
    unit = (split(value) or (0.0, ""))[1]
    try:
        base = _registry().Quantity(_registry()(_expression(unit))).to_base_units()
    except Exception:  # pint's parser raises errors of many kinds
        raise InputError("", _unknown(unit)) from None
    return " ".join(f"{name}^{power:g}" for name, power in base.unit_items())


def in_si(value: Any) -> tuple[float, str]:
    """A number of any kind in its SI unit, with that unit; but an angle is in degrees."""
    size, unit = split(value) or ([], "")
    if isinstance(size, list):
        raise InputError("", f"should be one number with its unit, not {value!r:.60}")
    has_index = re.search(r"(?<=\^)\(?n\b\)?|\u207f", unit)  # of seconds, which need no factor
    unit = unit.replace(has_index[0], "1") if has_index else unit
    base = si_unit(f"1 {unit}")
    scale, familiar = _familiar(base)
    if re.search(r"\blbs?\b", unit) and familiar != "kg/m^3":
        raise InputError("", "'lb' is ambiguous here: write lbf for a force, or lbm for a mass")
    return _rounded(size * factor(unit, base) * scale), "" if has_index else familiar


def _rounded(number: float) -> float:
    """Without the conversion's round-off, so that "12 in" and "1 ft" are one number."""
    return float(f"{number:.14g}")


def _is_table(value: Any) -> bool:
    """Whether the value is a pint quantity with rows, such as the points of a path."""
    return getattr(getattr(value, "magnitude", None), "ndim", 0) > 1


def has_unit(value: Any) -> bool:
    if isinstance(value, list | tuple) or _is_table(value):
        return any(map(has_unit, value))
    return split(value) is not None


def split(value: Any) -> tuple[float | list[float], str] | None:
    """The number and unit of "8 1/2 in", "[0, 0, 5] mm" or a pint quantity; else None."""
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return _split_quantity(value)
    if not isinstance(value, str) or len(value) > 3 * MAX_LENGTH:
        return None
    text = " ".join(value.replace("\N{MINUS SIGN}", "-").split())
    if match := _QUANTITY.fullmatch(text):
        if match["top"]:
            size = float(match["whole"] or 0) + float(match["top"]) / float(match["bottom"])
        else:
            size = float(match["number"])
        return -size if match["sign"] == "-" else size, match["unit"]
    if match := _VECTOR.fullmatch(text):
        try:
            return [float(part) for part in match["numbers"].split(",")], match["unit"]
        except ValueError:
            return None
    return None


def _split_quantity(quantity: Any) -> tuple[float | list[float], str]:
    """By way of its own registry's root units, which the trade's spellings cannot alter."""
    root = quantity.to_root_units()
    scale, unit = _familiar(" ".join(f"{name}^{power:.12f}" for name, power in root.unit_items()))
    size = root.magnitude
    size = size.tolist() if hasattr(size, "tolist") else size
    return [each * scale for each in size] if isinstance(size, list) else float(size) * scale, unit


@cache
def _familiar(unit: str) -> tuple[float, str]:
    """A unit as a multiple of the one that messages and plots name for its dimension."""
    ratios = ((_ratio(_expression(unit), _expression(each), unit), each) for each in _KINDS)
    return next(((ratio, each) for ratio, each in ratios if ratio), (1.0, unit))


@cache
def factor(unit: str, target: str) -> float:
    """How many of `target` make one `unit`. In `unit`, a power n is the last power in `target`."""
    if unit == "%" and not target:
        return 0.01
    given, wanted = _expression(unit, target.rpartition("^")[2]), _expression(target)
    if given == wanted:
        return 1.0
    # Oilfield tables write lb for the pound-force.
    for reading in given, re.sub(r"\blbs?\b", "lbf", given):
        if (ratio := _ratio(reading, wanted, unit)) is not None:
            return ratio
    kinds = (kind for each, kind in _KINDS.items() if _ratio(given, _expression(each), unit))
    found = f"'{unit}' is the unit of {next(kinds, 'something else')}"
    if target == "rad/s":
        raise InputError("", f"should be in rad/s, rpm or rev/s, which name the angle; {found}")
    if not target:
        raise InputError("", f"should be a pure number; {found}")
    kind = f"{_KINDS[target]}, " if target in _KINDS else ""
    raise InputError("", f"should be {kind}in {target} or the like; {found}")


def _expression(unit: str, index: str = "") -> str:
    """A unit as people and instruments write it, in pint's syntax. Its numbers are all floats."""
    text = re.sub("[\u2070\xb9\xb2\xb3\u2074-\u2079\u207b\u207f]+", r"^\g<0>", unit)
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace("**", "^")
    text = re.sub(r"\s*\^\s*", "^", _DYNE.sub("dyne", text.strip()))
    text = re.sub(r"\^\(?n\b\)?", f"^{index}", text.replace("-^", "^-"))
    text = re.sub(r"(?<=[^\W\d])(?=-?\d)", "^", text)  # m3, s-1
    text = re.sub(r"[\xb7\u2022\u22c5\xd7]|(?<=[^\W\d])[.-](?=[^\W\d])", " ", text)  # Pa.s, ft-lbf
    text = re.sub(r"(?<=\^\d)\.(?=[^\W\d])", " ", text)
    text = re.sub(r"/\s*(\d+)\s*([^\W\d]+(?:\^\d)?)", r"/(\1 \2)", text)  # lbf/100 ft^2
    text = re.sub(r"\^\((-?[\d.]+)\)", r"^\1", text)
    powerless = re.sub(r"(?<=[^\W\d]|\))\^-?\d*\.?\d+|(?:^|(?<=/\())\d+", "", text)
    if len(text) > MAX_LENGTH or re.search(r"[^\w\s*/()°%]|\d", powerless):
        raise InputError("", _unknown(unit))
    text = re.sub(r"\d*\.?\d+", lambda number: f"{float(number[0])!r} ", text)
    text = _WORD.sub(lambda word: _respelt(word[0]), text)
    return " ".join(re.sub(r"^/", "1.0 /", text).split()) or "1.0"


def _respelt(word: str) -> str:
    for pattern, cure in _AMBIGUOUS.items():
        if re.fullmatch(pattern, word):
            raise InputError("", f"'{word}' is ambiguous: {cure}")
    # pint's own barrel has 31.5 gallons, under any prefix.
    word = re.sub(r"^(\w|kilo|mega)(?:bbl|barrel)s?$", r"\1oil_barrel", word)
    return _SPELLINGS.get(word.lower(), _SYMBOLS.get(word, word))


def _ratio(given: str, wanted: str, unit: str) -> float | None:
    """None if the dimensions differ. An angle counts as one: 2 Hz is not taken for 2 rad/s."""
    registry = _registry()
    try:
        quotient = registry.Quantity(registry(given)) / registry.Quantity(registry(wanted))
        root = quotient.to_root_units()
    except Exception:  # pint's parser raises errors of many kinds
        raise InputError("", _unknown(unit)) from None
    if any(abs(power) > 1e-9 for _, power in root.unit_items()):
        return None
    return float(root.magnitude) if math.isfinite(root.magnitude) else None


def _unknown(unit: str) -> str:
    return f"{unit!r:.60} is no unit; write it like mm, mPa s, kg/m^3 or lbf/(100 ft^2)"


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
