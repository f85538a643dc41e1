import runpy
from pathlib import Path

import pytest

from cutfem_vp.rheology.fluid import MODELS

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_the_example_runs_and_meets_its_own_check(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models = set(MODELS)
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        for added in set(MODELS) - models:
            del MODELS[added]
