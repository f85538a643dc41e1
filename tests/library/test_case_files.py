import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from argparse import ArgumentTypeError
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cutfem_vp as vp
from cutfem_vp.arrays import norm
from cutfem_vp.cases.builtin.catalog import BUILT_IN
from cutfem_vp.cases.storage import pack, unpack
from cutfem_vp.cli import values
from cutfem_vp.geometry import SignedDistance
from cutfem_vp.rheology.fluid import MODELS

MESHES = Path(__file__).parents[2] / "meshes"
CLEAN = """\
[domain]
lower = [0, 0]
upper = [4, 6]
mirror = ["x"]

[fluid]
model = "herschel-bulkley"
consistency = 1.0
flow_index = 0.5
yield_stress = 50
regularization = 1e-3

[[bodies]]
name = "rod .5 True"
shape = "sphere"
center = [2, 3]
radius = 0.5
fluid_inside = false

[boundaries]
default = { type = "velocity", value = [0, 1] }
"""


@pytest.fixture
def load(tmp_path):
    def read(content):
        path = tmp_path / "case.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return vp.cases.load(path)

    return read


def edited(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "code page in a comment": ("# 20 \xb0C\n" + CLEAN).encode("cp1252"),
    "capitals": CLEAN.upper().replace("ROD .5 TRUE", "rod .5 True"),
    "British": edited("center", "centre", "regularization", "Regularisation"),
    "quoted numbers": edited("0.5", '" 0.5"', "[2, 3]", '["2", "3"]', "[0, 1]", "['0', '1']"),
    "loose numbers": edited("= 0.5", "= .5", "1.0", "1.", "1e-3", "1.e\N{MINUS SIGN}3"),
    "other spellings": edited("herschel-", "Herschel\N{EN DASH}", "flow_index", "flow-index"),
    "lone entries": edited("[[bodies]]", "[bodies]", '["x"]', '"x"', '"sphere"', '"circle"'),
    "pasted spaces": edited(" = ", "\xa0=\xa0", "rod ", "rod\xa0"),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_files_as_people_save_them(name, load):
    case = load(AS_SAVED[name])
    assert case == load(CLEAN)
    assert case.bodies[0].name == "rod .5 True"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_names_keep_their_accents_whatever_the_comments_are_in(encoding, load):
    name = "St\xe4bchen \u2013 c\u0153ur"
    text = "# 20 \xb0C\n".encode("cp1252") + edited("rod .5 True", name).encode(encoding)
    assert load(text).bodies[0].name == name


def test_a_case_printed_under_an_ascii_locale_reads_back(load, tmp_path):
    shutil.copy(MESHES / "dimpled.stl", tmp_path / "sch\xfcssel.stl")
    text = WITH_FILE.replace("new\\bowl", "sch\xfcssel") + 'name = "St\xe4bchen \U0001f9ea"'
    path = tmp_path / "d\xfcse.toml"
    path.write_text(text, encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "cutfem_vp", "cases", path]
    printed = subprocess.run(command, env=os.environ | locale, capture_output=True, check=True)
    case = load(printed.stdout)
    assert (case.name, case.bodies[0].name) == ("d\xfcse", "St\xe4bchen \U0001f9ea")
    assert case == vp.cases.load(path)


INLET = 'y_lower = { type = "velocity", value = [0, 1] }'
DEFAULT = 'default = { type = "velocity", value = [0, 1] }'
PLATE = '[[bodies]]\nshape = "box"\nlower = [-1, 5]\nupper = [5, 5.2]\n[boundaries]'
REFUSALS = [
    (edited("yield_stress", "yeild_stress"), "fluid.yeild_stress", "did you mean 'yield_stress'"),
    (edited("radius", "diameter"), "bodies.0.diameter", "did you mean 'radius'"),
    (edited("[fluid]", "[fluids]"), "fluids", "did you mean 'fluid'"),
    (edited('"sphere"', '"spere"'), "bodies.0.shape", "did you mean 'sphere'"),
    (edited('"velocity"', '"inlet"'), "boundaries.default.type", "'velocity'"),
    (edited("consistency = 1.0", "consistency = -1"), "fluid.consistency", "greater than 0"),
    (edited("= 50", "= nan"), "fluid.yield_stress", "finite"),
    (edited("= 50", "= true"), "fluid.yield_stress", "should be a number"),
    (edited("= 50", '= "fifty"'), "fluid.yield_stress", "should be a number"),
    (edited("[4, 6]", "[4, 1e200]"), "domain.upper.1", "too large"),
    (edited("[4, 6]", "[4, -6]"), "domain.upper", "must exceed lower"),
    (edited("[2, 3]", "[2, 3, 1]"), "bodies.0", "is 3D"),
    (edited("[0, 1]", "[0, 0, 1]"), "boundaries.default.value", "needs 2 entries"),
    (edited("[0, 1]", '[0, "z"]'), "boundaries.default.value", "'z' is unknown"),
    (edited("[0, 1]", '[0, "sqrt(x - 1)"]'), "boundaries.default.value", "not finite at"),
    (edited("[2, 3]", "[2, 30]"), "bodies.0", "outside the box"),
    (edited("[2, 3]", "[-0.4, -0.4]"), "bodies.0", "outside the box"),
    (edited("radius = 0.5", "radius = 500"), "bodies", "no room for fluid"),
    (edited(DEFAULT, INLET), "boundaries", "inflow has no way out"),
    (
        edited(DEFAULT, INLET + '\ny_upper = "outflow"', "[boundaries]", PLATE),
        "boundaries",
        "block",
    ),
    (edited('"velocity"', '"wall"'), "boundaries.default.value", "passes through the wall"),
    (edited("[2, 3]", "[2.001, 3]"), "domain.mirror", "'x' is no symmetry: body 'rod"),
    (edited("[0, 1]", "[1, 1]"), "domain.mirror", "'x' is no symmetry: the boundary"),
    (edited("fluid_inside = false", "angular_velocity = 1"), "domain.mirror", "the motion of"),
    (edited('["x"]', '["y"]', "= 50", "= 50\ndensity = 1"), "domain.mirror", "creeping flow"),
    (
        edited('mirror = ["x"]', 'periodic = ["y"]', DEFAULT, INLET),
        "boundaries.y_lower",
        "periodic",
    ),
    (edited("radius", "centre = [1, 1]\nradius"), "bodies.0.center", "given twice"),
    (CLEAN + '[initial]\ndensity = "1 - y"', "initial.density", "not positive at"),
    (CLEAN + "[exact]\nvelocity = [0, 0, 0]", "exact.velocity", "needs 2 entries"),
    (CLEAN + "[grid]\nspacing = " + "[" * 50 + "]" * 50, "grid.spacing.0", "nested 32 deep"),
    (CLEAN + "[grid]\nspacing = " + "[" * 5000 + "]" * 5000, "case.toml", "nested 32 deep"),
    (CLEAN + "#" * (1 << 20), "case.toml", "over the limit of 1 MiB"),
    (edited("= 0.5", "= 0,5"), "case.toml", "decimals with a point"),
    (edited("= 50", "= 50 Pa"), "case.toml", "quote a number with its unit"),
    (edited('"sphere"', "sphere"), "case.toml", "in quotes"),
    (edited('"sphere"', "\u201csphere\u201d"), "case.toml", "straight quotes"),
    (edited("rod", "\u68d2\u3001").encode("shift-jis"), "case.toml", "save the file as UTF-8"),
    ("", "fluid", "is missing"),
]


@pytest.mark.parametrize(("text", "key", "cure"), REFUSALS, ids=[cure for _, _, cure in REFUSALS])
def test_refusals_name_the_key_and_the_cure(text, key, cure, load):
    with pytest.raises(vp.InputError) as refusal:
        load(text)
    assert Path(refusal.value.key).name == key
    assert cure in refusal.value.problem
    assert "\n" not in str(refusal.value)


def test_no_value_of_the_wrong_kind_escapes_as_another_error(load):
    lines = CLEAN.splitlines()
    extra = ["rotate", "translate", "velocity", "force", "torque", "pivot"]
    lines[-3:-3] = [f"# {key} = " for key in extra]
    refused = 0
    for index, line in enumerate(lines):
        key, equals, _ = line.removeprefix("# ").partition(" = ")
        for value in ["[]", "{}", "[[1], 2]", "{ a = 1 }", '"?"', "1979-05-27"] if equals else []:
            try:
                load("\n".join([*lines[:index], f"{key} = {value}", *lines[index + 1 :]]))
            except vp.InputError:
                refused += 1
    assert refused > 110


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_cases_survive_toml_storage_and_pickling(name, load):
    case = BUILT_IN[name]()
    assert load(vp.cases.to_toml(case)) == case
    assert unpack(*pack(case)) == case
    assert pickle.loads(pickle.dumps(case)).scales == case.scales


def test_solver_tables_survive_toml(load):
    case = load(CLEAN).replace(solvers={"my-solver": {"a.b": [1, 2], "c": {"d": 'say "e"'}}})
    assert load(vp.cases.to_toml(case)) == case


WITH_FILE = """
domain = { lower = [-2, -2, -2], upper = [2, 2, 2], mirror = ["x", "y"] }
fluid = { model = "newtonian", viscosity = 1 }
[[bodies]]
shape = "stl"
file = "new\\bowl.stl"
"""


def test_a_surface_is_found_beside_the_case_and_stored_with_it(load, tmp_path):
    (tmp_path / "new").mkdir()
    shutil.copy(MESHES / "dimpled.stl", tmp_path / "new" / "bowl.stl")
    case = load(WITH_FILE)
    assert load(vp.cases.to_toml(case)) == case
    text, arrays = pack(case)
    shutil.rmtree(tmp_path / "new")
    for stored in unpack(text, arrays), unpack(*pack(unpack(text, arrays))):
        assert stored == case
        assert_allclose(stored.distance(case.samples()), case.distance(case.samples()))
        assert vp.cases.load(stored, {"fluid.viscosity": 2}).geometry_fingerprint == (
            case.geometry_fingerprint
        )
    with pytest.raises(vp.InputError, match=r"^bodies\.0\.file: .*bowl\.stl does not exist"):
        load(WITH_FILE)


def test_python_functions_and_models_are_stored_as_data():
    class Carreau(vp.Fluid):
        model = "carreau-for-tests"

        def apparent_viscosity(self, rate):
            return (1 + rate**2) ** -0.25

    disc = SignedDistance(function=lambda p: norm(p - (2, 3)) - 0.5, lower=(1, 2), upper=(3, 4))
    stream = vp.Boundary(type="velocity", value=lambda p, t: p[:, :1] * (0, t))
    case = vp.Case(
        domain=vp.Domain(lower=(0, 0), upper=(4, 6)),
        fluid=Carreau(density=2),
        bodies=[disc.translated((0.1, 0)) | vp.Sphere(center=(1, 1), radius=0.2)],
        boundaries=vp.Boundaries(default=stream),
        time=vp.Time(end=3),
    )
    with pytest.raises(vp.InputError, match="Python function"):
        vp.cases.to_toml(case)
    text, arrays = pack(case)
    del MODELS["carreau-for-tests"]
    stored, points = unpack(text, arrays), case.samples()
    assert stored.scales == case.scales
    assert stored.fluid.density == 2
    assert stored.resolved_fluid.apparent_viscosity(np.sqrt(15)) == pytest.approx(0.5)
    assert_allclose(stored.faces[0].velocity(points, 1.3), stream.value(points, 1.3), atol=1e-12)
    assert_allclose(stored.distance(points), case.distance(points), rtol=1e-2, atol=1e-4)


def test_stored_cases_are_versioned_and_not_checked_again():
    stored = json.loads(pack(vp.cases.cylinder())[0])
    stored["case"]["bodies"][0]["center"] = [20, 3]
    assert unpack(json.dumps(stored), {}).bodies[0].shape.center == (20, 3)
    with pytest.raises(vp.InputError, match="newer cutfem-vp"):
        unpack(json.dumps(stored | {"version": 99}), {})
    with pytest.raises(vp.InputError, match="damaged"):
        unpack("{", {})


def test_the_manuals_cases_load(load):
    manual = (MESHES.parent / "docs" / "case-file.md").read_text(encoding="utf-8")
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    bead, pipe, channel, well = (load(text.replace("../meshes", str(MESHES))) for text in examples)
    assert bead.resolved_fluid.regularization == pytest.approx(1e-3 * 1e-4 / 2e-3)
    assert pipe.distance(np.array([(0.0, 0, 4), (0, 0, 6)])) == pytest.approx(0.6)
    assert (channel.scales.length, channel.scales.speed) == (1, 1)
    assert well.bodies[0].shape.radius == pytest.approx(4.25 * 0.0254)


@pytest.mark.parametrize(
    "line", ["KEY = 1", "[KEY]", "[[KEY]]", "x = { KEY = 1 }", 'x = { y = """\n#""", KEY = 1 }']
)
@pytest.mark.parametrize("part", ["a", ' "a.b" ', "'#'"])
def test_a_deep_dotted_key_is_refused_before_it_is_parsed(line, part, tmp_path, monkeypatch):
    monkeypatch.setattr("tomllib.loads", lambda _text: pytest.fail("it was parsed"))
    (path := tmp_path / "case.toml").write_text(line.replace("KEY", ".".join([part] * 20_000)))
    with pytest.raises(vp.InputError, match="nested 32 deep"):
        vp.cases.load(path)


def test_short_dotted_keys_cannot_add_up_past_the_limit(tmp_path):
    (path := tmp_path / "case.toml").write_text(
        "x = " + f"{{ {'a.' * 30}a = " * 200 + "1" + "}" * 200
    )
    with pytest.raises(vp.InputError, match="nested 32 deep"):
        vp.cases.load(path)


def test_a_deep_dotted_key_in_a_setting_is_refused_but_dots_in_text_are_not():
    with pytest.raises(ArgumentTypeError, match="nested 32 deep"):
        values.value("{" + "a." * 1000 + "a = 1}")
    dots = "a." * 50
    assert (
        values.value(f'[\'{dots}\', """\n{dots}""", {"1.5, " * 50}] # {dots}')
        == [dots] * 2 + [1.5] * 50
    )
