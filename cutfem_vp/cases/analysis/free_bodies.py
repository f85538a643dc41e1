"""Refusing a body whose motion a solver cannot follow, in words that all of them share."""

from cutfem_vp.cases.definition import Definition
from cutfem_vp.errors import InputError


def free_load(case: Definition) -> str | None:
    """The key of the first force or torque that frees a body."""
    for index, body in enumerate(case.bodies):
        if body.moves_freely or body.spins_freely:
            return f"bodies.{index}.{'force' if body.moves_freely else 'torque'}"
    return None


def check_terminal_motion(case: Definition) -> None:
    """Refuse a free body in a run in time, or in a fluid whose density varies."""
    given = {"[time]": case.time, "initial.density": case.initial.density} | {
        f"boundaries.{case.boundaries.key_of(face.name)}.density": face.condition.density
        for face in case.faces
    }
    obstacles = [name for name, value in given.items() if value is not None]
    if obstacles and (key := free_load(case)):
        motion = "a velocity" if key.endswith("force") else "an angular_velocity"
        path = "the solver 'steady' follows its path in creeping flow; or " * bool(case.time)
        raise InputError(
            key,
            "no solver follows a free body with inertia, or through a density that varies; "
            f"{path}remove {' and '.join(obstacles)} and use 'steady' or 'dolfinx' to find its "
            f"terminal motion, or give it {motion} instead",
        )


def check_steady_drives(case: Definition, solver: str) -> None:
    """Refuse a body's drive that varies in time, as only a run along paths takes one."""
    for index, body in enumerate(case.bodies):
        for key, _ in body.formulas:
            cure = "give numbers, or follow its path with 'steady' or 'dolfinx'"
            raise InputError(f"bodies.{index}.{key}", f"'{solver}' takes no formula here; {cure}")
