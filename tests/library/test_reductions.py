"""Which 3D cases are exactly 2D. Nothing small may be overlooked."""

import numpy as np
import pytest
import trimesh

import cutfem_vp as vp
from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.cases.reductions import find_meridian, find_section

PIPE = vp.Body(shape=vp.Cylinder(center=(0, 0, 0), radius=1), fluid_inside=True)
BALL = vp.Sphere(center=(0, 0, 0), radius=0.5)
ROD = vp.Cylinder(center=(0.2, 0, 0), radius=0.3)
SPECK = vp.Sphere(center=(0.5, 0, 0), radius=1e-4)
BLOCK = vp.Box(lower=(-1, -1, 0), upper=(1, 1, 0.2))
JET = "where((x - 0.3)^2 + y^2 < 1e-8, 1, 0)"


def duct(*bodies, force=(0, 0, 1), **tables):
    return vp.Case(
        domain={"lower": (-1, -1, -2), "upper": (1, 1, 2), "periodic": "z"},
        fluid=vp.Newtonian(viscosity=1, body_force=force),
        bodies=bodies,
        **tables,
    )


def level_set(function, height=0.9):
    return vp.SignedDistance(
        function=function, lower=(-0.9, -0.9, -height), upper=(0.9, 0.9, height)
    )


def meridian(case, swirl=False):
    return find_meridian(case, asked=False, swirl=swirl, key="key")


ROUND = {
    "ball": lambda: BALL,
    "spheroid": lambda: vp.Ellipsoid(center=(0, 0, 1), semi_axes=(0.6, 0.2, 0.2)).rotated(90, "y"),
    "orifice": lambda: BLOCK - vp.Cylinder(center=(0, 0, 0), radius=0.2),
    "dome": lambda: BALL & vp.Box(lower=(-0.5, -0.5, 0), upper=(0.5, 0.5, 1)),
    "torus": lambda: level_set("(hypot(x, y) - 0.5)^2 + z^2 - 0.04"),
    "function": lambda: level_set(lambda p: p**2 @ (1, 1, 2) - 0.25),
}
NOT_ROUND = {
    "bump": lambda: BALL | SPECK,
    "pit": lambda: BALL - SPECK,
    "speck": lambda: SPECK,
    "off centre": lambda: BALL.translated((1e-4, 0, 0)),
    "tilted": lambda: vp.Cylinder(center=(0, 0, 0), radius=0.5, length=1).rotated(0.01, "x"),
    "short plate": lambda: BLOCK.replace(upper=(0.999, 1, 0.2)) - BALL,
    "pimple": lambda: level_set("min(x^2 + y^2 + z^2 - 0.25, (x - 0.5)^2 + y^2 + z^2 - 1e-8)"),
    "clipped": lambda: level_set("x^2 + y^2 + z^2 - 0.85"),
    "function": lambda: level_set(lambda p: p**2 @ (1, 1.0001, 2) - 0.25),
}


@pytest.mark.parametrize("name", ROUND)
def test_round_bodies_have_a_meridian(name):
    plane = meridian(duct(PIPE, ROUND[name]()))
    assert (plane.form, plane.axis) == ("axisymmetric", 2)


@pytest.mark.parametrize("name", NOT_ROUND)
def test_no_flaw_is_too_small_to_break_the_symmetry(name):
    case = duct(PIPE, NOT_ROUND[name]())
    assert meridian(case, swirl=True) is None
    with pytest.raises(vp.InputError, match=r"^key: .*about z, body 'body-2' is not round"):
        find_meridian(case, asked=True, swirl=True, key="key")


def test_a_square_duct_is_no_pipe():
    square = vp.Body(shape=vp.Box(lower=(-1, -1, -2), upper=(1, 1, 2)), fluid_inside=True)
    assert meridian(duct(square)) is None
    assert find_section(duct(square)).axis == 2


def test_swirl_counts_only_where_it_is_allowed():
    spinning = vp.Body(shape=BALL, angular_velocity=(0, 0, 1))
    stirring = ("-y * exp(-x^2 - y^2)", "x * exp(-x^2 - y^2)", "sqrt(x*x + z + 2 + y*y)")
    for case in duct(PIPE, spinning), duct(PIPE, force=stirring):
        assert meridian(case) is None and meridian(case, swirl=True)
    for body in spinning.replace(pivot=(0.1, 0, 0)), spinning.replace(angular_velocity=(0, 1, 1)):
        assert meridian(duct(PIPE, body), swirl=True) is None


@pytest.mark.parametrize("force", [(0, 0, JET), (0, 0, "x * (z > 1.9999)"), (1e-6, 0, 1)])
def test_a_small_drive_breaks_the_symmetry(force):
    assert meridian(duct(PIPE, force=force), swirl=True) is None


def test_sections(tmp_path):
    prism = trimesh.creation.cylinder(radius=0.3, height=4, sections=7)
    prism.export(tmp_path / "prism.stl")
    prism.vertices[np.argmax(prism.vertices @ (1, 0, 1))] += (1e-3, 0, 0)
    prism.export(tmp_path / "leaning.stl")
    turning = vp.Body(shape=ROD, velocity=(1, 0, 1), angular_velocity=(0, 0, 1))
    for case in (
        duct(PIPE, turning, force=("y", 0, JET)),
        duct(vp.Stl(file=tmp_path / "prism.stl")),
        duct(level_set("x^4 + y^4 - 0.1", height=2)),
        duct(boundaries={"x_upper": {"type": "wall", "value": (0, "1 - y^2", 1)}}),
    ):
        assert find_section(case).order == [0, 1, 2]
    for case in (
        duct(PIPE, ROD | SPECK),
        duct(PIPE, ROD.replace(length=3.999)),
        duct(PIPE, vp.Body(shape=ROD, torque=(1, 0, 0))),
        duct(vp.Stl(file=tmp_path / "leaning.stl")),
        duct(force=(0, 0, "1 + (abs(z - 0.3) < 1e-6)")),
        duct(boundaries={"x_upper": {"type": "wall", "value": (0, "sin(pi * z)", 0)}}),
    ):
        assert find_section(case) is None


def test_a_flow_must_be_kept_from_sliding_and_from_turning():
    def check(case):
        check_anchored(case, case.region())

    loose = PIPE.replace(torque=(0, 0, 1))
    with pytest.raises(vp.InputError, match="sliding along z"):
        check(duct(boundaries={"default": "slip"}))
    with pytest.raises(vp.InputError, match="turning about z"):
        check(duct(loose.replace(shape=PIPE.shape.replace(radius=0.9))))
    check(duct(loose, vp.Body(shape=ROD, torque=(0, 0, 1))))
    check(duct())
