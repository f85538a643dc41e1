"""Two commands on one `--out`: the second is refused before it solves."""

import json
import subprocess
import sys

import pytest

from cutfem_vp.cli import main
from cutfem_vp.cli.console import Console

PAUSED = """
import os, sys
from cutfem_vp.cli import main
from cutfem_vp.cli.console import Console

def pause(*_):
    os.write(2, b"solving\\n")
    sys.stdin.read()

Console.progress = pause
sys.exit(main())
"""
RUN = "run cylinder -n 4 --set bingham=1"


@pytest.fixture
def first(tmp_path, mpiexec):
    """A run that waits in its solve."""
    command = [sys.executable, "-c", PAUSED, *RUN.split(), "--out", tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=mpiexec.environment(), **pipes) as process:
        try:
            assert process.stderr.readline() == b"solving\n"
            yield process
        finally:
            process.kill()


def test_a_folder_in_use_is_refused_at_once(first, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(Console, "progress", lambda *_: pytest.fail("it began to solve"))
    studies = "compare cylinder", "sweep cylinder --vary bingham=1,2", "converge cylinder"
    for line in RUN, f"{RUN} --overwrite", *studies:
        assert main([*line.split(), "--json", "--out", str(tmp_path)]) == 2
        assert "in use by another command" in json.loads(capfd.readouterr().out)["error"]
    first.communicate(timeout=600)
    assert first.returncode == 0 and not list(tmp_path.glob(".*"))


def test_a_killed_command_frees_its_folder(first, tmp_path):
    first.kill()
    first.wait()
    assert main([*RUN.split(), "--out", str(tmp_path)]) == 0
