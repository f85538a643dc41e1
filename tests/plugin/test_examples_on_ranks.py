"""The plug-in's examples on two ranks. `tests/cli/test_examples.py` runs them on one."""

from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_examples_meet_their_own_checks(mpiexec):
    scripts = [str(EXAMPLES / name) for name in ("own_cavity.py", "own_heat.py")]
    run = mpiexec(2, f"import runpy\nfor script in {scripts}: runpy.run_path(script)")
    assert run.returncode == 0, run.stderr
    assert "unyielded" in run.stdout and "Nusselt" in run.stdout
