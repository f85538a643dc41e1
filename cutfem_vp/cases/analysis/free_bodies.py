"""Refusing a body whose motion a solver cannot follow, in words that all of them share."""

from cutfem_vp.cases.definition import Definition
from cutfem_vp.errors import InputError


def free_load(case: Definition) -> str | None:
    """The key of the first force or torque that frees a body."""
    for index, body in enumerate(case.bodies):
        if body.is_free:
            return f"bodies.{index}.{'force' if body.moves_freely else 'torque'}"
    return None


def varying_density(case: Definition) -> str | None:
    """The key that makes the density vary."""
    given = {"initial.density": case.initial.density} | {
        f"{case.key_of(face)}.density": face.condition.density for face in case.faces
    }
    return next((key for key, density in given.items() if density is not None), None)


def check_terminal_motion(case: Definition) -> None:
    """Refuse a free body in a fluid whose density varies."""
    if (obstacle := varying_density(case)) and (key := free_load(case)):
        motion = "a velocity" if key.endswith("force") else "an angular_velocity"
        cure = f"remove {obstacle}, or give it {motion} instead"
        raise InputError(key, f"no solver follows a free body where the density varies; {cure}")


def check_one_density(case: Definition, solver: str) -> None:
    if key := varying_density(case):
        cure = "use 'projection', or make fluid.density a formula of a field"
        raise InputError(key, f"'{solver}' keeps the density constant; {cure}")


def check_steady_drives(case: Definition, solver: str) -> None:
    """Refuse a body's drive that varies in time, for a solver that does not move bodies."""
    for index, body in enumerate(case.bodies):
        for key, _ in body.formulas:
            cure = "give numbers, or use 'transient'"
            raise InputError(f"bodies.{index}.{key}", f"'{solver}' takes no formula here; {cure}")
