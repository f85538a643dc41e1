"""The tutorial's commands, run as the page gives them."""

import json
import re
import shlex
import shutil
from pathlib import Path

from pytest import approx

from cutfem_vp.cli import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
TRUE_PRESSURE = 71.1e3
"""For the law that the flow curve was made from, on converged body-fitted meshes."""


def pressure(table):
    return float(re.search(r"^pressure drop\D*([\d.]+)", table, re.MULTILINE)[1])


def test_the_tutorial_gives_what_its_page_shows(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for name in "paste.csv", "syringe.toml":
        shutil.copy(ROOT / "examples" / name, name)
    assert f"```toml\n{Path('syringe.toml').read_text()}```" in PAGE
    shown, printed = {}, {}
    for line, output in re.findall(r"```console\n\$ cutfem-vp (.*?)\n(.*?)```", PAGE, re.DOTALL):
        words = shlex.split(line)
        assert main(words) == 0
        shown[words[0]], printed[words[0]] = output, capfd.readouterr().out

    assert printed["fit"] == shown["fit"]
    run = json.loads(Path("syringe/result.json").read_text())
    assert run["settings"]["form"] == "axisymmetric" and run["error_estimate"] < 0.005
    assert not any("dissipation" in warning for warning in run["warnings"])
    for command in "run", "uncertainty":
        assert pressure(printed[command]) == approx(pressure(shown[command]), rel=0.005)
    assert Path("syringe.png").read_bytes().startswith(b"\x89PNG")
    study = json.loads(Path("sure/uncertainty.json").read_text())
    low, high = study["estimates"]["pressure_drop"]["interval"]
    assert low < TRUE_PRESSURE < high < 1.04 * low
