"""Progress on standard error: one live line on a terminal, and plain lines in a log."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Protocol, cast

from cutfem_vp.cli.streams import Outliving, print_line

if TYPE_CHECKING:
    from cutfem_vp.job import Progress


class Display(Protocol):
    def show(self, report: Progress) -> None: ...


@contextmanager
def choose_display(wanted: bool) -> Iterator[Display | None]:
    if not wanted:
        yield None
    elif sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        line = LiveLine()
        try:
            yield line
        finally:
            line.bar.stop()
    else:
        yield Log()


def describe(report: Progress) -> str:
    parts = ["".join(c if c.isprintable() else " " for c in report.stage)]
    for value, template in (
        (report.step, "step {}"),
        (report.time, "t = {:.5g}"),
        (report.residual, "residual {:.1e}"),
        (None if report.answer else report.drag_coefficient, "drag {:.6g}"),
        (report.cells, "{:,} cells"),
        (report.memory and report.memory / 1e9, "{:.2f} GB"),
    ):
        if value is not None:
            parts.append(template.format(value))
    if report.answer is not None:
        from cutfem_vp.results.tables import error_bar, printable

        name = printable(report.answer[0]).replace("_", " ").replace(".", " ")
        error = error_bar(report.error_estimate) or ""
        parts.append(f"{name} {report.answer[1]:.6g} {error}".strip())
    if report.seconds_left is not None and 0 <= report.seconds_left < float("inf"):
        parts.append(f"{duration(report.seconds_left)} left")
    return "  ".join(parts)


def duration(seconds: float) -> str:
    for unit, size in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


class Log:
    """A line for each new stage and each pass. Others come more rarely as a run grows long."""

    def __init__(self) -> None:
        self._began = self._printed = time.monotonic()
        self._stage = ""

    def show(self, report: Progress) -> None:
        now = time.monotonic()
        pause = min(60.0, max(1.0, (now - self._began) / 20))
        if report.stage != self._stage or report.cells is not None or now - self._printed >= pause:
            self._stage, self._printed = report.stage, now
            print_line(f"[{now - self._began:6.1f} s] {describe(report)}", sys.stderr)


class LiveLine:
    """Its spinner and clock go on while a solver is silent. It leaves a line for each pass."""

    def __init__(self) -> None:
        from rich import console, progress, table

        text = progress.TextColumn(
            "{task.description}", markup=False, table_column=table.Column(overflow="ellipsis")
        )
        self.bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TimeElapsedColumn(),
            text,
            console=console.Console(file=cast("IO[str]", Outliving(sys.stderr))),
            transient=True,
            refresh_per_second=5,
        )
        self._task = self.bar.add_task("", total=None)

    def show(self, report: Progress) -> None:
        if report.cells is not None:
            self.bar.console.print(describe(report), markup=False, highlight=False)
        self.bar.update(self._task, description=describe(report))
        self.bar.start()
