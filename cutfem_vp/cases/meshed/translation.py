"""The groups of a mesh's boundary, as the faces, bodies and ports that stand for them.

A group that alone lies in a side of the box is that face. Its other facets are a body's wall, or,
if the fluid passes through them, a port in the wall around them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.boundaries import Boundaries, Boundary, face_name
from cutfem_vp.cases.meshed.group import Group
from cutfem_vp.cases.meshed.shapes import GroupShape
from cutfem_vp.cases.ports import Port
from cutfem_vp.cases.slip import Slip
from cutfem_vp.errors import InputError, naming
from cutfem_vp.meshes.skin import Skin
from cutfem_vp.meshes.tagged import TaggedMesh, components

_FLAT = 1e-6
"""How far a port's facets may lie from one plane, over its width."""


def as_tables(mesh: TaggedMesh, conditions: Mapping[str, Boundary]) -> dict[str, Any]:
    """The case's `boundaries`, `bodies`, `ports` and `groups`, from each group's condition."""
    skin, names = Skin.of(mesh), {number: name for name, number in mesh.groups.items()}
    faces, is_off = {}, np.ones(len(skin.faces), dtype=bool)
    for side, facets in skin.sides.items():
        faces[face_name(*side)], is_off[facets] = names[skin.groups[facets[0]]], False
    is_inner = skin.volumes[skin.shells] < 0
    pieces = {
        (name, inner): facets
        for name, number in mesh.groups.items()
        for inner in (False, True)
        if len(facets := np.flatnonzero(is_off & (skin.groups == number) & (is_inner == inner)))
    }
    ports: dict[str, list[Port]] = {name: [] for name in mesh.groups}
    walls: dict[tuple[str, bool], list[int]] = {}
    opened = []
    for (name, inner), facets in pieces.items():
        with naming(f"boundaries.{name}"):
            if patches := _ports_of(skin, facets, conditions[name]):
                ports[name] += patches
                opened.append((name, inner))
            else:
                walls[name, inner] = [mesh.groups[name]]
    bodies: dict[str, list[Body]] = {name: [] for name in mesh.groups}
    for name, inner in opened:  # the weight of a wall is smoothest across its own ports
        rim = np.isin(skin.faces, skin.faces[pieces[name, inner]]).any(axis=1)
        beside = [key for key in walls if key in pieces and rim[pieces[key]].any()]
        still = [key for key in beside if _sticks_at_rest(conditions[key[0]]) and key not in opened]
        walls.setdefault(still[0] if still else (name, inner), []).append(mesh.groups[name])
    for (name, inner), numbers in walls.items():
        shape = GroupShape(mesh=mesh, groups=tuple(numbers), is_inner=inner)
        keys = {} if (name, inner) in opened else _wall_keys(conditions[name])
        is_whole = name not in faces.values() and (name, not inner) not in pieces
        title = name if is_whole else f"{name} ({'inner' if inner else 'outer'})"
        bodies[name].append(Body(name=title, shape=shape, fluid_inside=not inner, **keys))
    groups = []
    for name, condition in conditions.items():
        own = tuple(face for face, group in faces.items() if group == name)
        ports[name] = [
            port.replace(name=name if len(ports[name]) + len(own) == 1 else f"{name} ({number})")
            for number, port in enumerate(ports[name], start=1)
        ]
        group = Group(
            name=name,
            condition=condition,
            faces=own,
            bodies=() if ports[name] else tuple(body.name for body in bodies[name]),
            ports=tuple(port.name for port in ports[name]),
            area=float(norm(skin.areas[skin.groups == mesh.groups[name]]).sum()),
        )
        with naming(f"boundaries.{name}"):
            groups.append(_checked(group))
    return {
        "boundaries": Boundaries(**{face: conditions[name] for face, name in faces.items()}),
        "bodies": tuple(body for each in bodies.values() for body in each),
        "ports": tuple(port for each in ports.values() for port in each),
        "groups": tuple(groups),
    }


def _checked(group: Group) -> Group:
    if group.name in Boundaries.model_fields and group.pieces != (group.name,):
        raise InputError("", "has a name that the box keeps for itself; rename it in the mesh")
    if group.condition.flow_rate is not None and len(group.pieces) > 1:
        cure = "give each its own group and flow rate"
        raise InputError("", f"has {len(group.pieces)} separate flat parts; {cure}")
    return group


def _sticks_at_rest(condition: Boundary) -> bool:
    return condition.type == "wall" and condition.value is None and condition.slip is None


def _wall_keys(condition: Boundary) -> dict[str, Any]:
    keys: dict[str, Any] = {"slip": Slip() if condition.type == "slip" else condition.slip}
    if condition.density is not None:
        raise InputError("density", "needs the group to lie in a side of the box around the mesh")
    return keys if condition.value is None else keys | {"wall_velocity": condition.value}


def _ports_of(skin: Skin, facets: Array, condition: Boundary) -> list[Port]:
    """One for each connected part of a group that fluid passes through, if all are flat."""
    if condition.type in ("wall", "slip"):
        return []
    faces = skin.faces[facets]
    links = np.column_stack([faces[:, :-1].ravel(), faces[:, 1:].ravel()])
    labels, ports = components(links, len(skin.vertices))[faces[:, 0]], []
    for part in (facets[labels == label] for label in np.unique(labels)):
        corners, normal = skin.vertices[skin.faces[part]], skin.areas[part].sum(axis=0)
        width, middles = norm(np.ptp(corners, axis=(0, 1))), corners.mean(axis=1)
        is_closed = norm(normal) < norm(skin.areas[part]).sum() / 2
        if is_closed or np.ptp(corners @ normal) > _FLAT * width * norm(normal):
            if condition.type == "velocity":
                return []
            raise InputError("", "is open, so it must be flat; give each flat part its own group")
        at = middles[norm(middles - middles.mean(axis=0)).argmin()]
        given = {key: getattr(condition, key) for key in condition.model_fields_set}
        ports.append(Port(**given, at=tuple(at.tolist())))
    return ports
