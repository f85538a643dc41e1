"""Flows on a hierarchy of levels, against exact solutions and reference values."""

import numpy as np
import pytest

import cutfem_vp as vp
from benchmarks import reference_values as reference
from benchmarks.validation import problems
from benchmarks.validation.problems import PATCH, column, solve
from cutfem_vp.eb.projection.adapt import regridding
from cutfem_vp.results.grids.tree import Tree


def tree_of(result):
    return Tree(result.flow.cells.lines, result.flow.cells.halved)


def levels_at(result, *points):
    tree = tree_of(result)
    return tree.address(tree.locate(np.array(points, float)))[0].tolist()


def test_vortices_that_cross_a_patch_converge_at_second_order():
    coarse, fine = (solve(problems.drifting_vortices(0.2), n, **PATCH) for n in (32, 64))
    assert levels_at(fine, (0.3, 0.3), (0.3, 0.6)) == [1, 0]
    assert np.log2(coarse.errors["l1"] / fine.errors["l1"]) > 1.9
    assert fine.errors["l1"] < 2e-3


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_uniform_stream_stays_uniform(dimension):
    stream = (1, 0.5, -0.25)[:dimension]
    case = vp.Case(
        domain=vp.Domain(lower=[0] * dimension, upper=(2, 1.1, 1)[:dimension], periodic=["y"]),
        fluid=vp.Bingham(viscosity=0.01, yield_stress=0.01, density=1),
        boundaries={"default": {"value": stream}},
        initial=vp.Initial(velocity=stream, density=1),
        time=vp.Time(end=1, max_steps=3),
        reference=vp.Reference(length=1),
    )
    corner = {"lower": [0] * dimension, "upper": [0.1] * dimension}
    result = solve(case, 24, levels=2, brick=8, refine_boxes=[corner])
    assert levels_at(result, [0.05] * dimension, [1.9] * dimension) == [2, 0]
    sample = result.flow.sample(case.samples())
    assert np.abs(sample.velocity - stream).max() < 1e-13
    assert np.abs(result.flow.density(case.samples()) - 1).max() < 1e-13


def test_a_heavy_blob_keeps_its_mass_as_the_levels_follow_it():
    masses = problems.masses(problems.falling_drop(0.4), 48, levels=2, brick=8, regrid_steps=20)
    assert np.ptp(masses) < 1e-12 * masses[0]


def test_momentum_is_conserved_across_levels_and_regrids():
    case = problems.drifting_vortices(0.05).replace(
        fluid=vp.Bingham(density=1, viscosity=0.01, yield_stress=0.02, regularization=0.5),
        initial={"velocity": ("1 + exp(-200 * ((x - 0.4)^2 + (y - 0.5)^2))", 0.5)},
        time=vp.Time(end=1, step=0.003, max_steps=24),
    )
    momenta = []

    def weigh(result):
        centers, widths = tree_of(result).boxes(np.concatenate(list(tree_of(result).leaves())))
        momenta.append(widths.prod(axis=1) @ result.flow.sample(centers).velocity)

    options = {"levels": 2, "brick": 8, "regrid_steps": 6, "refine": "shear", "tolerance": 1e-13}
    result = solve(
        case, 64, callbacks=[vp.Callback(weigh, steps=4)], viscous_rule="paper", **options
    )
    assert result.statistics["regrids"] > 0
    assert np.ptp(momenta, axis=0).max() < 1e-12


@pytest.mark.parametrize("bingham", [0, 10])
def test_the_drag_of_a_cylinder_needs_few_fine_cells(bingham):
    result = solve(
        vp.cases.cylinder(bingham), 64, levels=3, brick=8, refine="shear", refine_threshold=0.05
    )
    assert result.drag_coefficient == pytest.approx(reference.CYLINDER_DRAG[bingham], rel=0.002)
    assert result.statistics["cells"] < np.prod(result.settings["cells"]) / 4
    assert result.statistics["steps"] < 300


def test_a_yield_surface_is_put_on_the_finest_level():
    result = solve(vp.cases.poiseuille(0.6), 128, levels=2, brick=8, refine="yield")
    assert levels_at(result, (0.2, -0.6), (0.2, 0), (0.2, 0.6)) == [2, 0, 2]
    assert result.errors["l1"] < 5e-3


def test_a_box_beyond_a_mirror_refines_its_image(tmp_path):
    box = {"lower": (0.2, 0.2), "upper": (0.6, 0.6), "level": 1}
    result = solve(vp.cases.cylinder(0), 32, levels=2, brick=8, refine=(), refine_boxes=[box])
    assert levels_at(result, (3.6, 5.6), (2.1, 5.6), (2.5, 3)) == [1, 0, 2]
    result.save(tmp_path / "saved.vtkhdf")
    assert levels_at(vp.load_result(tmp_path / "saved.vtkhdf"), (3.6, 5.6), (2.5, 3)) == [1, 2]


def test_a_restart_before_and_after_a_regrid_continues_the_history(tmp_path):
    def run(steps, **options):
        case = vp.cases.cylinder(2, 20).replace(time=vp.Time(end=1, max_steps=steps))
        return solve(case, 16, **{"levels": 2, "brick": 8, "regrid_steps": 4} | options)

    run(4, directory=tmp_path)
    run(5, directory=tmp_path, restart=tmp_path)
    continued, whole = run(10, restart=tmp_path), run(10)
    assert whole.statistics["regrids"] > 0
    for key in "dt", "cylinder.force_y", "kinetic_energy":
        assert column(continued, key) == pytest.approx(column(whole, key), rel=1e-6)
    for other in {"levels": 1}, {"levels": 0}, {"brick": 16}:
        with pytest.raises(vp.InputError, match=r"another hierarchy.*was"):
            run(10, restart=tmp_path, **other)


def test_levels_that_do_not_fit_in_memory_draw_a_warning(monkeypatch):
    monkeypatch.setattr(regridding, "available_memory", lambda comm: 0)
    result = solve(vp.cases.cylinder(10), 32, levels=2, brick=8)
    assert result.statistics["regrids"] == 0
    assert "did not fit in memory" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"levels": -1}, "levels"),
        ({"levels": 7}, "levels.*5 at most"),
        ({"levels": 1, "refine": ["wake"]}, "refine.*vorticity"),
        ({"levels": 1, "refine_boxes": [{"lower": (5, 0), "upper": (6, 1)}]}, "outside the domain"),
        ({"levels": 1, "refine_boxes": [{"lower": (0, 0, 0), "upper": (1, 1, 1)}]}, "2 entries"),
        ({"levels": 1, "refine_boxes": [{"lower": (1, 1), "upper": (0, 2)}]}, "refine_boxes"),
    ],
)
def test_bad_options_are_refused_by_name(options, complaint):
    with pytest.raises(vp.InputError, match=complaint):
        solve(vp.cases.cylinder(0), 16, **options)
