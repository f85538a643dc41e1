"""What a column holds, from its heading in English, German, French or Spanish, and in what unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from cutfem_vp.errors import InputError
from cutfem_vp.units import factor

SI = {"rate": "1/s", "stress": "Pa", "viscosity": "Pa s", "rpm": "rpm"}

# Whole names, in lower case without accents. So "normal stress" and "complex viscosity" are none.
_NAMES = {
    "rate": r"(?:(?:corrected|true|wall|apparent) )?(?:shear ?|strain ?|shear strain )?rates?"
    r"|rate of (?:shear|strain)|sr|gp|gamma(?: ?(?:dot|p|punkt|point))?|g ?dot|\u03b3(?: ?dot)?"
    r"|scherrate|schergeschwindigkeit|(?:scher|geschwindigkeits)gefalle"
    r"|(?:gradient|taux|vitesse) de cisaillement|gradient de vitesse"
    r"|(?:velocidad|tasa) de (?:cizalla(?:miento)?|corte)",
    "stress": r"(?:(?:corrected|true|wall) )?(?:shear ?)?stress(?:es)?|ss|tau|sigma|\u03c4|\u03c3"
    r"|(?:schub|scher)?spannung|contrainte(?: de cisaillement)?"
    r"|(?:esfuerzo|tension)(?: cortante| de (?:cizalla(?:miento)?|corte))?",
    "viscosity": r"(?:(?:shear|apparent|dynamic) ?)?visc(?:osity)?|eta|\u03b7|mu|\u03bc"
    r"|(?:scher)?viskositat|viscosite|viscosidad",
    "rpm": r"(?:(?:rotor|rotary|rotation(?:al)?|fann) )?(?:rpm|speed(?: rpm)?)|drehzahl",
    "dial": r"(?:fann )?(?:dial(?: ?readings?)?|readings?|deflection)|theta|\u03b8",
    "strain": r"(?:shear )?strain|deformation",
    "temperature": r"temp(?:eratur[ea]?)?",
    "oscillation": r"(?:angular |kreis)?(?:frequency|frequenz|frequence)(?: angulaire)?"
    r"|(?:storage|loss) modulus|(?:speicher|verlust)modul|module de (?:stockage|perte)",
    "step": r"(?:action|step|segment|interval)(?: name)?|direction|sweep|ramp|abschnitt|etape",
    "sample": r"(?:sample|specimen|product|formulation|material|fluid|mud|batch|test)"
    r"(?: (?:name|id|no))?|probe|produ[ik]t|echantillon|muestra",
    "status": r"status|etat|state",
    "remark": r"comments?|notes?|remarks?|bemerkung|date|time|operator",
}
# Names that only their unit makes plain: a gamma may be a rate, and a T a time.
_WITH_UNITS = {
    "strain": (r"\u03b3|gamma|(?:shear )?strain", r"%|-|(?<=[\[(])1"),
    "temperature": (r"t|(?!ambient|room)(?:\w+ )?temp\w*\.?", r"(?:°|º|deg)? ?[CFK]|\u2103"),
    "time": (r"t|(?:\w+ )?time|zeit|temps", r"m?s|sec|min|h"),
}
_HEADING = re.compile(
    rf"(?:{'|'.join(f'(?P<{quantity}>{name})' for quantity, name in _NAMES.items())})"
    r"(?: (?:gamma(?: dot)?|tau|sigma|eta|[\u03b3\u03c4\u03c3\u03b7]))?"
)
_BRACKETED = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))\s*(.*)")
_DELIMITED = re.compile(r"\s*(?:,|/|\sin\s|\sen\s|_|\s)\s*")
_CALIBRATION = re.compile(
    r"\b(?:calibration(?! (?:date|due|lab))|kalibrier\w+|etalonnage|calibracion"
    r"|viscosity standard|(?:standard|reference) oil)\b"
)


@dataclass(frozen=True)
class Heading:
    quantity: str
    """A key of `_NAMES` or `_WITH_UNITS`, or empty."""
    unit: str = ""
    label: str = ""
    """What tells the column from others of its kind: "A" in "Stress A [Pa]"."""

    def scale(self) -> float:
        """The factor to SI, or to rpm. With no unit it is 1."""
        if not self.unit or self.quantity not in SI:
            return 1.0
        unit = re.sub(r"^(?:per|reciprocal)[ _]|^1_(?=s)", "1/", self.unit)
        if self.quantity == "rpm":  # rheometers count turns as 1/min
            unit = re.sub(r"^(?:1|U|tr|r)/", "rev/", unit, flags=re.IGNORECASE)
        if unit.isupper() and not (self.quantity == "stress" and "MPA" in unit) and unit != "P":
            unit = unit.lower()
        if self.quantity == "viscosity":
            unit = re.sub(r"^mpa\b", "mPa", unit.replace("_", " "), flags=re.IGNORECASE)
        return factor(re.sub(r"\bS(?:ec)?\b", "s", unit), SI[self.quantity])

    @property
    def has_known_unit(self) -> bool:
        try:
            self.scale()
        except InputError:
            return False
        return bool(self.unit) and not self.unit.isdigit()


def plain_words(text: str) -> str:
    """In lower case, without accents or punctuation."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.sub(r"[\W_]+", " ", "".join(letters).casefold()).split())


def is_calibration(title: str) -> bool:
    return bool(_CALIBRATION.search(plain_words(title)))


@lru_cache(maxsize=1024)
def read_heading(text: str, below: str = "") -> Heading:
    """`below` is the cell under the heading, where some instruments put the unit."""
    text = " ".join(text[:200].replace("\xc2", "").split())  # UTF-8 read as Latin-1 leaves that Â
    unit = below.replace("\xc2", "").strip()
    if (match := _BRACKETED.fullmatch(unit)) and not match[1] and not match[4]:
        unit = match[2] or match[3] or ""
    text = text.replace("\u0263", "\u03b3")  # RheoWin writes the Latin gamma
    for kind, (names, units) in _WITH_UNITS.items():
        pattern = rf"(?i)(?:{names})(?:[ \[(,/_]+(?:in )?|(?=%))({units})[\])]?"
        if match := re.fullmatch(pattern, text) or re.fullmatch(pattern, f"{text} [{unit}]"):
            return Heading(kind, match[1])
    if quantity := _quantity(text):
        return Heading(quantity, unit)
    if match := _BRACKETED.fullmatch(text):
        name, inside, after = match[1], match[2] or match[3] or "", match[4]
        heading = read_heading(name)
        if unit and Heading(heading.quantity, unit).has_known_unit:  # "Stress (step)" over "Pa"
            return Heading(heading.quantity, unit, f"{inside} {after}".strip())
        if heading.unit:
            return Heading(heading.quantity, heading.unit, f"{inside} {after}".strip())
        return Heading(heading.quantity, inside.strip(), f"{heading.label} {after}".strip())
    for cut in reversed(list(_DELIMITED.finditer(text))):
        name, rest = text[: cut.start()], text[cut.end() :]
        if (quantity := _quantity(name)) in SI:
            if not unit and Heading(quantity, rest).has_known_unit:
                return Heading(quantity, rest)
            if re.fullmatch(r"\d+|[a-z]|up|down|(?:sample|run) \w+", plain_words(rest)):
                return Heading(quantity, unit, rest)
    return Heading("", unit)


def _quantity(name: str) -> str:
    match = None if "%" in name else _HEADING.fullmatch(plain_words(name))
    return next(key for key, value in match.groupdict().items() if value) if match else ""
