"""The second tutorial's commands, run as the page gives them; and the manual's cases."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from cutfem_vp.cases import load
from cutfem_vp.cli import main

ROOT = Path(__file__).parents[2]
BODY_FITTED = {"pressure": 1202.0, "share": 0.644}
"""From `dolfinx`, on the file's true surfaces."""


def test_a_step_file_is_taken_to_a_flow_split_and_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial-manifold.md").read_text(encoding="utf-8")
    for name in "meshes/splitter.step", "examples/splitter.toml":
        shutil.copy(ROOT / name, tmp_path)
    assert f"```toml\n{Path('splitter.toml').read_text()}```" in page
    for line in re.findall(r"^\$ cutfem-vp (.*)", page, re.MULTILINE):
        assert main(shlex.split(line)) == 0
    ports = json.loads(Path("split/result.json").read_text())["ports"]
    flows = [port["flow_rate"] / ports["in"]["flow_rate"] for port in ports.values()]
    found = {"pressure": ports["in"]["pressure"], "share": -flows[1]}
    assert found == pytest.approx(BODY_FITTED, rel=0.005)
    assert sum(flows) == pytest.approx(0, abs=1e-6)
    for name in "splitter-geometry.png", "split.png":
        assert Path(name).read_bytes().startswith(b"\x89PNG")


def test_the_manuals_cases_load(tmp_path):
    page, cases = (ROOT / "docs" / "equipment.md").read_text(encoding="utf-8"), []
    for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        (tmp_path / "case.toml").write_text(text)
        cases.append(load(tmp_path / "case.toml"))
    bend, swimmer = cases
    assert bend.openings[1].normal == pytest.approx([0.6, 0.8, 0])
    assert swimmer.scales.speed == pytest.approx(1, rel=0.01)
