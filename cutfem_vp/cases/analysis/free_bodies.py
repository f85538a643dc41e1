"""Refusing a free body where no solver can find its motion, in words that all of them share."""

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
        raise InputError(
            key,
            "no solver follows a free body in time, or through a density that varies; remove "
            f"{' and '.join(obstacles)} and use the solver 'steady' or 'dolfinx' to find its "
            f"terminal motion, or give it {motion} instead",
        )
