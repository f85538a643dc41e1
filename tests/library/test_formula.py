import numpy as np
import pytest
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp.formula import depends_on_time, evaluate

POINTS = np.array([[0.25, 2.0], [3.0, -1.0]])


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("4*x*(1 - x)", [0.75, -24]),
        ("-y^2 + 2**-1", [-3.5, -0.5]),
        ("SIN(Pi*t) * max(x, y)", [2, 3]),
        ("where(0 < x <= 1, 7, \N{MINUS SIGN}y)", [7, 1]),
        ("(y > 0) - (y < 0)", [1, -1]),
        ("ln(e)\n + 1", [2, 2]),
    ],
)
def test_arithmetic(formula, values):
    assert_allclose(evaluate(formula, POINTS, 0.5), values)


def test_constant_formulas_become_numbers():
    assert vp.Initial(velocity=("1/4", "2")).velocity == (0.25, 2.0)
    assert depends_on_time((0.0, "sin(t)"))
    assert not depends_on_time((0.0, "tan(x)"))


@pytest.mark.parametrize(
    "formula",
    [
        "open('marker', 'w')",
        "__import__('math').pi",
        "x.real",
        "[x][0]",
        "(lambda: 1)()",
        "'text'",
        "2x",
        "sin(x, y)",
        "9**9**9",
        "1" + "0" * 400,
        "-" * 500 + "x",
        "(" * 900 + "x" + ")" * 900,
        "x+" * 2000 + "x",
        "",
    ],
    ids=lambda formula: formula[:16],
)
def test_anything_else_is_refused_and_never_run(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(vp.InputError, match=r"^velocity: "):
        vp.Initial(velocity=(formula, 0))
    assert not list(tmp_path.iterdir())
