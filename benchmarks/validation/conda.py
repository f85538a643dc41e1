"""Install beside conda-forge's DOLFINx as the manual says, and run the plug-in's examples there.

    python -m benchmarks.validation conda [FOLDER]

It needs micromamba, mamba or conda, and about 3 GB. FOLDER keeps the environment for another run.
"""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

PROJECT = Path(__file__).resolve().parents[2]


def main(words: list[str]) -> int | str:
    tool = next(filter(None, map(shutil.which, ["micromamba", "mamba", "conda"])), None)
    if tool is None or len(words) > 1 or any(word.startswith("-") for word in words):
        return str(__doc__)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    with TemporaryDirectory() as folder:
        prefix = Path(words[0] if words else Path(folder, "environment")).absolute()
        create = [
            tool,
            "env",
            "create",
            "-y",
            "-q",
            "-p",
            prefix,
            "-f",
            PROJECT / "environment.yml",
        ]
        inside = [tool, "run", "-p", prefix]
        commands = [
            *[create] * (not prefix.exists()),
            [*inside, "python", PROJECT / "scripts/install_beside_dolfinx.py", "--quiet"],
            [*inside, "mpiexec", "-n", "2", "python", PROJECT / "examples/own_cavity.py"],
            [*inside, "python", PROJECT / "examples/own_heat.py"],
            [*inside, "cutfem-vp", "compare", "cylinder", "--accuracy", "1%", "--quiet"],
        ]
        for command in commands:
            print("$", *command, flush=True)
            if status := subprocess.call(command, cwd=folder, env=environment):
                return status
    return 0
