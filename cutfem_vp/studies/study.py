"""What the studies share: the forms in which they show their findings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from cutfem_vp.cases.case import Case
from cutfem_vp.cases.files import to_toml
from cutfem_vp.errors import InputError
from cutfem_vp.job import Progress
from cutfem_vp.parallel import on_root
from cutfem_vp.results import output
from cutfem_vp.results.summary import Summary, quantities, si_units, with_unit
from cutfem_vp.results.tables import Table, printable
from cutfem_vp.studies.report import Report

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

VERSION = 1
COST = ("unknowns", "seconds", "converged")

type Listener = Callable[[Progress], None]


@dataclass(kw_only=True, eq=False, repr=False)
class Study(ABC):
    kind: ClassVar[str]

    case: Case
    comm: Intracomm
    runs: list[Summary]
    """The summary of each solve."""

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def labels(self) -> list[str]:
        """A few words for each run."""

    @abstractmethod
    def _findings(self) -> dict[str, Any]: ...

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    @abstractmethod
    def _illustrate(self, report: Report) -> None: ...

    def _label(self, quantity: str) -> str:
        return with_unit(spoken(quantity), quantity, si_units(self.case))

    def _doubts(self) -> list[str]:
        return []

    @property
    def converged(self) -> bool:
        return all(run["converged"] for run in self.runs)

    @property
    def warnings(self) -> list[str]:
        sources: dict[str, list[str]] = {}
        for label, run in zip(self.labels(), self.runs, strict=True):
            failure = [] if run["converged"] else [f"did not converge: {run.get('message', '')}"]
            for text in failure + run["warnings"]:
                sources.setdefault(text, []).append(label)
        return [f"{', '.join(who)}: {text}" for text, who in sources.items()] + self._doubts()

    def summary(self) -> dict[str, Any]:
        """The findings, as `--json` prints them."""
        head = {"version": VERSION, "study": self.kind, "case": self.case.name}
        state = {"converged": self.converged, "warnings": self.warnings, "runs": self.runs}
        return output.plain(head | self._findings() | state)

    def rows(self) -> list[dict[str, Any]]:
        """A row for each run, as the CSV file holds them."""
        keys = ("solver", "converged", "n", "spacing", "unknowns", "seconds", "bingham")
        return [
            {key: run[key] for key in keys}
            | quantities(run)
            | {key: run[key] for key in ("error_estimate", "at_rest", "moves") if key in run}
            for run in self.runs
        ]

    def table(self) -> str:
        """The findings, as the command prints them."""
        parts = [printable(self.title), *(table.text() for table in self._tables())]
        warnings = "\n".join(f"warning: {printable(text)}" for text in self.warnings)
        return "\n\n".join(filter(None, [*parts, warnings]))

    def report(self) -> Report:
        report = Report(self.title)
        for warning in self.warnings:
            report.warning(warning)
        for table in self._tables():
            report.table(table)
        self._illustrate(report)
        report.heading("The case")
        try:
            report.listing(to_toml(self.case))
        except InputError:
            report.paragraph("It is defined by Python code, which a case file cannot show.")
        return report

    @classmethod
    def files(cls, directory: str | PathLike[str]) -> list[Path]:
        return [Path(directory) / f"{cls.kind}.{suffix}" for suffix in ("json", "csv", "html")]

    def save(self, directory: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the numbers as JSON and CSV, and the report as HTML. Collective."""
        paths = self.files(directory)

        def write_numbers() -> None:
            for path in paths:
                output.refuse_to_replace(path, overwrite)
            output.write_text(paths[0], output.to_json(self.summary()), overwrite)
            output.write_text(paths[1], output.to_csv(self.rows()), overwrite)

        on_root(self.comm, write_numbers)
        report = self.report()
        on_root(self.comm, lambda: output.write_text(paths[2], report.html(), overwrite))

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str | None:
        return self.report().body() if self.comm.size == 1 else None


def labelled(progress: Listener | None, label: str) -> Listener:
    """The listener, told which of a study's solves each report is from."""
    if progress is None:
        return lambda _report: None
    return lambda report: progress(replace(report, stage=f"{label}: {report.stage}"))


def cost(run: Summary) -> list[Any]:
    """A run's entries under the headings `COST`."""
    return [run["unknowns"], f"{run['seconds']:.1f}", run["converged"]]


def spoken(quantity: str) -> str:
    """A quantity's name as a label: `ball.force_z` is "ball force z"."""
    if quantity == "loads":
        return "force and torque"
    if quantity.startswith("outputs."):
        return quantity.removeprefix("outputs.")
    owner, _, name = quantity.rpartition(".")
    owner = "velocity error" if owner == "errors" and name.startswith("l") else owner
    return f"{owner} {name.replace('_', ' ')}".strip()


def telling(case: Case, runs: list[Summary], repeats: bool = False) -> list[str]:
    """The quantities that every run has and that are more than noise, the most telling first.

    A component is noise if it is small beside the body's load or motion as a whole. One that
    has the same values as another is left out, unless `repeats` are wanted.
    """
    numbers = [quantities(run) for run in runs]
    names = [name for name in numbers[0] if all(each.get(name) is not None for each in numbers)]
    length, speed = case.scales.length, case.scales.speed
    units = {"force": 1.0, "torque": length, "velocity": 1.0, "angular_velocity": 1 / length}
    units["pressure_gradient"] = 1.0
    sizes = {}
    scales: dict[tuple[str, bool], float] = {}
    for name in names:
        owner, _, component = name.rpartition(".")
        kind = "" if owner == "outputs" else component[:-2]
        size = max(abs(each[name] or 0.0) for each in numbers) / units.get(kind, 1.0)
        group = (owner, "velocity" in kind) if kind in units else (name, False)
        sizes[name] = size, group
        scales[group] = max(scales.get(group, 1e-9 * speed * group[1]), size)
    distinct: dict[tuple[str, ...], str] = {}  # in unit scales, a force repeats its coefficient
    for name, (size, group) in sizes.items():
        if name.startswith("outputs.") or (repeats and size > 2e-3 * scales[group]):
            distinct[name,] = name
        elif size > 2e-3 * scales[group]:
            distinct.setdefault(tuple(f"{each[name]:.12g}" for each in numbers), name)
    return list(distinct.values())
