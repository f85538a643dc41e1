"""What the sections share: the tier's resolutions, solves that are kept, and the report."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cutfem_vp as vp
from cutfem_vp.parallel import on_root, world
from cutfem_vp.results.output import write_text
from cutfem_vp.results.summary import Summary, fluid_words
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.studies.ledger import Ledger
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import Listener, labelled


@dataclass(frozen=True)
class Tier:
    """Cells per reference length. The paper's particles have 64."""

    taylor_green: tuple[int, ...]
    poiseuille: tuple[int, ...]
    cylinder: int
    sphere: int
    sphere_contours: tuple[int, ...]
    """The last also serves for the sphere's pictures."""
    sphere_cube: tuple[int, ...]
    sphere_cube_reference: int


TIERS = {
    "quick": Tier(
        taylor_green=(32, 64, 128),
        poiseuille=(16, 32, 64),
        cylinder=64,
        sphere=16,
        sphere_contours=(8, 16, 32),
        sphere_cube=(12, 24),
        sphere_cube_reference=12,
    ),
    "full": Tier(
        taylor_green=(32, 64, 128, 256, 512),
        poiseuille=(16, 32, 64, 128, 256),
        cylinder=128,
        sphere=32,
        sphere_contours=(16, 32, 64),
        sphere_cube=(16, 32, 64),
        sphere_cube_reference=24,
    ),
}


class Bench:
    """Writes the report as HTML, and beside it as Markdown with its pictures, for the manual."""

    def __init__(self, tier: str, directory: Path, progress: Listener) -> None:
        self.tier, self.directory, self.comm = TIERS[tier], directory, world()
        self.failures: list[str] = []
        self._name, self._progress = tier, progress
        self._report = Report(f"Validation against the paper: {tier} tier")
        self._markdown = [f"# {self._report.title}"]
        self.say(
            "The paper is Sverdrup, Almgren and Nikiforakis (2019), An embedded boundary approach "
            "for efficient simulations of viscoplastic fluids in three dimensions. n is the number "
            "of cells per reference length that was really used. Reference values are converged "
            "body-fitted ones, and a percentage in brackets is the distance from them."
        )

    def solve(
        self,
        case: vp.Case,
        solver: str,
        n: float | None = None,
        fields: bool = False,
        **options: Any,
    ) -> tuple[Summary, vp.Result | None]:
        """From rest, so that no figure depends on the order of the sections."""
        ledger = Ledger(self.directory, self.comm, keep_fields=fields)
        label = f"{case.name}, {solver}" + (f", n = {n:g}" if n else "")
        run = partial(ledger.run, case, solver, n, options, labelled(self._progress, label))
        summary = run()
        if fields and summary["converged"] and ledger.latest is None:
            ledger.afresh = True  # only its numbers were kept
            summary = run()
        if not summary["converged"]:
            self.failures.append(f"{label} ({fluid_words(summary)}) did not converge")
            self.warn(f"{self.failures[-1]}: {summary.get('message')}")
        if not (fields and summary["converged"]):
            return summary, None
        # From the file even when it is fresh, so that a resumed report is the same report.
        return summary, vp.load_result(self.directory / summary["file"])

    def drag(self, case: vp.Case, solver: str, n: float | None = None) -> tuple[float, float]:
        """The drag coefficient, NaN unless the solve converged, and the resolution used."""
        summary, _ = self.solve(case, solver, n)
        return summary["drag_coefficient"] if summary["converged"] else float("nan"), summary["n"]

    def heading(self, text: str) -> None:
        self._report.heading(text)
        self._markdown.append(f"## {text}")

    def say(self, text: str) -> None:
        self._report.paragraph(text)
        self._markdown.append(text)

    def warn(self, text: str) -> None:
        self._report.warning(text)
        self._markdown.append(f"**Warning:** {text}")

    def table(self, header: list[str], rows: list[list[Any]]) -> None:
        self._report.table(Table(rows, header))
        self._markdown.append(Table(rows, header).markdown())

    def figure(self, name: str, picture: Any, caption: str) -> None:
        path = self.directory / self._name / f"{name}.png"
        on_root(self.comm, lambda: picture.save(path, overwrite=True))
        self._report.figure(_Saved(path), caption)
        self._markdown.append(f"![{caption}]({path.name})")

    def finish(self) -> str:
        folder, text = self.directory / self._name, "\n\n".join(self._markdown) + "\n"
        on_root(self.comm, lambda: write_text(folder / "report.md", text, True))
        on_root(self.comm, lambda: write_text(folder / "report.html", self._report.html(), True))
        return f"{text}\nThe report is {folder / 'report.html'}"


@dataclass(frozen=True)
class _Saved:
    path: Path

    def _repr_png_(self) -> bytes:
        return self.path.read_bytes()


def beside(value: float | None, reference: float | None) -> str | None:
    """A value, with its distance from the reference in brackets."""
    if value is None:
        return None
    return f"{value:.6g}" + (f" ({percent(value / reference - 1, '+')})" if reference else "")
