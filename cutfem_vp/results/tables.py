"""Small tables for people to read, in a terminal, on a page or in the manual."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from html import escape
from math import isfinite
from typing import Any


def printable(text: str) -> str:
    """On one line, and without anything that a terminal would take as a command."""
    return "".join(c if c.isprintable() else " " for c in text)


def cell(value: Any) -> str:
    match value:
        case None:
            return "-"
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}" if value > 10_000 else str(value)
        case float():
            return f"{value + 0.0:.6g}"
        case list() | tuple():
            return f"({', '.join(map(cell, value))})"
    return printable(str(value))


def percent(fraction: float | None, sign: str = "") -> str | None:
    """Two or three significant digits, and never an exponent."""
    if fraction is None:
        return None
    size = abs(100 * fraction)
    return f"{100 * fraction:{sign}.{1 if size >= 10 else 2 if size >= 0.1 else 3}f}%"


def error_bar(fraction: float | None) -> str | None:
    """A relative error to two digits, rounded up so that it still bounds."""
    if fraction is None or not isfinite(fraction):
        return None
    rounded = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{100 * fraction:.9g}")
    return f"+/- {rounded.normalize():f}%"


@dataclass(frozen=True)
class Table:
    """Without a header, it is a list of labels and their values."""

    rows: Sequence[Sequence[Any]]
    header: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        lines = [self.header, *self.rows] if self.header else self.rows
        return [[cell(value) for value in line] for line in lines]

    def text(self) -> str:
        lines = self._cells()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        if self.header:
            lines.insert(1, ["-" * width for width in widths])
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        def row(line: list[str], headings: int) -> str:
            tags = ["th"] * headings + ["td"] * (len(line) - headings)
            cells = (f"<{tag}>{escape(text)}</{tag}>" for tag, text in zip(tags, line, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        lines = self._cells()
        if not self.header:
            return f'<table class="facts">{"".join(row(line, 1) for line in lines)}</table>'
        body = "\n".join(row(line, 0) for line in lines[1:])
        head = row(lines[0], len(self.header))
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def markdown(self) -> str:
        lines = [[text.replace("|", "\\|") for text in line] for line in self._cells()]
        lines.insert(1, ["---"] * len(lines[0]))
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)
