"""`steady` against `dolfinx` at the same true error: as whole commands, and inside one process."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from benchmarks.speed.accuracy import EXACT, best_run, coarsest_within
from benchmarks.speed.commands import command
from benchmarks.speed.probe import Run, measure
from benchmarks.speed.rounds import Found, Plan, at_least, middle, ratios, seconds, with_range
from cutfem_vp.results.tables import Table, percent

RACES = ("sphere", 5e-3), ("sphere", 1e-3), ("cylinder", 1e-3)


def whole_commands(plan: Plan) -> list[Table]:
    return _table(plan, _as_command, targets=(3, 15, 1.2))


def in_process(plan: Plan) -> list[Table]:
    return _table(plan, measure, targets=(15, 30, 3))


def _as_command(run: Run) -> Found:
    words = ["run", run.case, "--solver", run.solver, "--json", "--quiet"]
    words += ["-n", str(run.n)] if run.n else []
    for key, value in run.options.items():
        words += [
            "--set",
            f"{'grid' if key == 'accuracy' else f'solvers.{run.solver}'}.{key}={value}",
        ]
    found = command(words, ranks=run.ranks)
    return found | {"drag": found["drag_coefficient"]}


def _table(plan: Plan, timed: Callable[[Run], Found], targets: tuple[float, ...]) -> list[Table]:
    rows = [
        [case, percent(bound), *row]
        for (case, bound), target in zip(RACES, targets, strict=True)
        for row in _race(plan, timed, case, 0.1 if plan.tiny else bound, target)
    ]
    header = ["Case", "Within", "steady", "Its error", "dolfinx", "Its error", "Sooner", "Target"]
    return [Table(rows, header)]


def _race(
    plan: Plan, timed: Callable[[Run], Found], case: str, bound: float, target: float
) -> Iterator[list[str | None]]:
    """Two rows: `steady` on its best grid, and finding its own. `dolfinx` has its best mesh."""
    cut, fitted = (coarsest_within(plan, case, solver, bound) for solver in ("steady", "dolfinx"))
    if fitted is None:
        yield [None, None, "no mesh of the ladder is within it", None, None, None]
        return
    ours = [best_run(case, "steady", cut)] if cut else []
    ours.append(Run(case, "steady", None, options={"accuracy": bound}))
    theirs = [best_run(case, "dolfinx", fitted)]
    if case == "cylinder":  # so small a job may be sooner done without a launcher
        theirs.append(replace(theirs[0], ranks=1, threads=2))
    for run in ours:  # the ladder may be from an earlier day, so fill the caches
        _as_command(run)
    _as_command(theirs[0])
    turns = plan.take_turns([partial(timed, run) for run in (*ours, *theirs)])
    reference, slow = min(zip(theirs, turns[len(ours) :], strict=True), key=lambda p: middle(p[1]))
    for run, fast in zip(ours, turns, strict=False):
        sooner = ratios(slow, fast)
        errors = [each[0]["drag"] / EXACT[case] - 1 for each in (fast, slow)]
        yield [
            f"{seconds(fast)} ({f'n = {run.n}' if run.n else 'its own grid'})",
            percent(errors[0], "+"),
            f"{seconds(slow)} (n = {reference.n}, ranks: {reference.ranks})",
            percent(errors[1], "+"),
            with_range(sooner),
            at_least(target, sooner) if abs(errors[0]) <= bound else "NOT within the error",
        ]
