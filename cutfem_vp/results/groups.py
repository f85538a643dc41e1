"""The numbers of a mesh's groups, which are sums over the faces, bodies and ports of each."""

from typing import Any

import numpy as np

from cutfem_vp.cases.meshed.group import Group
from cutfem_vp.results.loads import FaceResult

type Terms = dict[str, float]
"""The weights of the numbers under these keys of the JSON."""


def with_groups(result: Any) -> tuple[dict[str, FaceResult], dict[str, float]]:
    """A solution's faces and its error bars, with those of its groups."""
    faces, bars, dimension = dict(result.faces), dict(result.error_bars), result.case.dimension
    for group in result.case.groups:
        if group.pieces == group.faces == (group.name,) or not _is_known(result, group):
            continue
        values = []
        for key in group.keys(dimension):
            terms = terms_of(result, key)
            values.append(
                sum((w * _number(result, k) for k, w in terms.items()), 0.0) if terms else np.nan
            )
            if terms and terms.keys() <= bars.keys():
                bars[key] = sum(abs(weight) * bars[k] for k, weight in terms.items())
        flow, pressure, *force = values
        force_or_none = np.array(force) if force else None
        faces[group.name] = FaceResult(
            float(np.nan_to_num(flow)), pressure, group.area, force_or_none
        )
    return faces, bars


def terms_of(result: Any, key: str) -> Terms:
    """Of the number under a key, if it is a group's. Its flow rate is into the fluid."""
    case = result.case
    group = next((each for each in case.groups if key in each.keys(case.dimension)), None)
    if group is None or group.pieces == group.faces == (group.name,):
        return {}
    kind = key.removeprefix(f"faces.{group.name}.")
    inward = {face.name: -face.outward for face in case.faces}
    parts = {f"faces.{name}": (inward[name], result.faces[name]) for name in group.faces}
    parts |= {f"ports.{name}": (1, result.ports[name]) for name in group.ports}
    if kind == "flow_rate":
        return {f"{part}.{kind}": sign for part, (sign, _) in parts.items()}
    if kind == "pressure":
        area = sum(found.area for _, found in parts.values())
        shares = {f"{part}.{kind}": found.area / area for part, (_, found) in parts.items()}
        return {} if group.bodies else shares
    return {f"{part}.{kind}": 1.0 for part in (*parts, *(f"bodies.{n}" for n in group.bodies))}


def _is_known(result: Any, group: Group) -> bool:
    tables = (group.faces, result.faces), (group.bodies, result.bodies), (group.ports, result.ports)
    return all(name in table for names, table in tables for name in names)


def _number(result: Any, key: str) -> float:
    table, _, rest = key.partition(".")
    name, _, kind = rest.rpartition(".")
    if not kind.isdigit():
        return getattr(getattr(result, table)[name], kind)
    force = getattr(result, table)[name.removesuffix(".force")].force
    return np.nan if force is None else force[int(kind)]
