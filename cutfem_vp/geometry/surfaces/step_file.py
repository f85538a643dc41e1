"""What a STEP file (ISO 10303-21) holds: its unit of length, and its solid as fine triangles."""

import re
from functools import lru_cache

from cutfem_vp.errors import InputError
from cutfem_vp.geometry.surfaces import files
from cutfem_vp.geometry.surfaces.repair import repair
from cutfem_vp.geometry.surfaces.surface import Surface
from cutfem_vp.meshes.apart import read_apart

MAX_BYTES = 64 << 20
MAX_SECONDS = 120
MILLIMETRE = 1e-3
"""OpenCASCADE's unit, into which it converts a file's, and which it assumes where there is none."""

_PREFIXES = {"": 1.0, "KILO": 1e3, "DECI": 0.1, "CENTI": 1e-2, "MILLI": 1e-3, "MICRO": 1e-6}
_PREFIXES |= {"NANO": 1e-9}
_STRING_OR_COMMENT = re.compile(r"'[^']*'|/\*.*?(?:\*/|\Z)", re.DOTALL)


def _records(content: bytes) -> dict[str, str]:
    """The file's entities by number, without their strings and spaces. It must be whole."""
    if b"ISO-10303-21" not in content[:1024]:
        raise InputError("", "is no STEP file; export the solid as STEP (AP203, AP214 or AP242)")
    if b"END-ISO-10303-21" not in content:
        raise InputError("", "is cut short; export it again")
    text = "".join(_STRING_OR_COMMENT.sub("", content.decode("latin-1")).split())
    records = dict(re.findall(r"(?<=;)#(\d+)=([^;]*)", text))
    if missing := set(re.findall(r"#(\d+)", text)) - set(records):
        raise InputError("", f"is damaged: entity #{min(missing)} is missing; export it again")
    return records


@lru_cache(maxsize=8)
def length_unit(content: bytes) -> float | None:
    """In metres, the first unit of length that the file gives its coordinates in."""
    records = _records(content)

    def metres(record: str, depth: int = 0) -> float | None:
        if match := re.search(r"SI_UNIT\((?:\$|\.(\w+)\.),\.METRE\.\)", record):
            return _PREFIXES.get(match[1] or "")
        link = re.search(r"CONVERSION_BASED_UNIT\(,#(\d+)\)", record)  # such as an inch
        measure = link and re.search(r"\((\d+\.?\d*(?:E[-+]?\d+)?)\)?,#(\d+)\)", records[link[1]])
        base = metres(records[measure[2]], depth + 1) if measure and depth < 4 else None
        return float(measure[1]) * base if measure and base else None

    contexts = (re.search(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(([^)]*)", r) for r in records.values())
    units = (records[n] for match in contexts if match for n in re.findall(r"#(\d+)", match[1]))
    return next(filter(None, map(metres, units)), None)


@lru_cache(maxsize=8)
def triangulated(content: bytes, angle: float) -> Surface:
    """The solid's surface in millimetres, in facets that turn by about `angle` radians."""
    cure = "simplify the part, or raise facet_angle"
    cures = {"if_slow": cure, "if_bad": "export it again, as a solid"}
    corners = read_apart(content, "solid.step", str(angle), seconds=MAX_SECONDS, **cures)["corners"]
    if len(corners) > files.MAX_TRIANGLES:
        problem = f"needs {len(corners):,} triangles, over the limit of {files.MAX_TRIANGLES:,}"
        raise InputError("", f"{problem}; {cure}")
    vertices, faces, notes = repair(corners, may_overlap=False)
    return Surface(vertices, faces, tuple(notes))
