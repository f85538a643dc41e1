"""The tables of a sheet: runs of numbers, each with the headings and titles above it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest

from cutfem_vp.rheometry.headings import SI, Heading, plain_words, read_heading
from cutfem_vp.rheometry.sheets import Cell, Row, Sheet

type Line = tuple[int, Row]

# The keys of the lines with which instruments introduce a sample, a result or a step.
_KEYS = {
    "sample": r"test|versuch|essai|sample(?: name| description)?|probe|echantillon",
    "result": r"result|ergebnis|resultat|name",
    "interval": r"(?:interval|abschnitt|intervalle)(?: (?:and|und|et) .*)?",
}
_MISSING = re.compile(r"|#.*|[-\u2013\u2014?*.]+|n/?a|nan|null|none|-?inf", re.IGNORECASE)
_MAX_TURNED = 1000
_DIAL_SPEED = re.compile(r"(?:r|theta|\u03b8|fann|dial)? ?(\d+) ?(?:rpm)?")


@dataclass(frozen=True)
class Table:
    title: str
    sample: str
    texts: list[str]
    """The headings as they are written; none for a bare table."""
    headings: list[Heading]
    lines: list[Line] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    """The row above the headings, which may name the samples that stand side by side."""


def find_tables(sheet: Sheet) -> list[Table]:
    """Rates usually run down the sheet. Where only rows have headings, they run across it."""
    upright = list(_tables(sheet))
    if len(sheet.rows) > _MAX_TURNED or any(_are_known(table.headings) for table in upright):
        return upright
    filled = [(sum(cell != "" for cell in row), row) for row in sheet.rows]
    widest = max((count for count, _ in filled), default=0)
    rows = [row for count, row in filled if count > max(1, widest / 2)]  # without the titles
    turned = [list(column) for column in zip_longest(*rows, fillvalue="")]
    for layout in turned, _dial_rows(rows), _dial_rows(turned):
        tables = list(_tables(Sheet(sheet.name, layout)))
        if any(_are_known(table.headings) for table in tables):
            return tables
    return upright


def _dial_rows(rows: list[Row]) -> list[Row]:
    """A mud report labels each reading with its speed: R600, \u03b8300, 200 rpm."""
    labelled: list[Row] = []
    others: Row = []
    for row in rows:
        if isinstance(row[0], str) and (match := _DIAL_SPEED.fullmatch(plain_words(row[0]))):
            labelled.append([float(match[1]), *row[1:]])
        elif _count_numbers(row) == 0:
            others = others or row[1:]  # the samples' names
    count = max((len(row) - 1 for row in labelled), default=0)
    return [["", *others], ["rpm", *["dial"] * count], *labelled]


def _tables(sheet: Sheet) -> Iterator[Table]:
    lines = [(number, row) for number, row in enumerate(sheet.rows, 1) if any(c != "" for c in row)]
    table: Table | None = None
    context: dict[str, str] = {}
    gap: list[Line] = []
    for is_data, group in groupby(lines, key=lambda line: _is_data(line[1])):
        if not is_data:
            gap = list(group)
            continue
        run = list(group)
        opened = _open([row for _, row in gap], run[0][1], table, context, sheet.name)
        if opened is not table:
            table = opened
            yield table
        # Rows that lack a number belong to the table, so that they are named as left out.
        since = max((n for n, row in gap if _count_numbers(row) == 0 or _key(row)), default=0)
        opened.lines.extend([line for line in gap if line[0] > since] + run)
    if table and lines[-1][0] > table.lines[-1][0]:
        table.lines.extend(line for line in gap[:1] if _count_numbers(line[1]))


def _open(
    gap: list[Row], first: Row, previous: Table | None, context: dict[str, str], sheet: str
) -> Table:
    """The table that the rows after this gap belong to. `context` keeps what earlier gaps named."""
    named = _read_keys(gap, context)
    words = [row for row in gap if not _key(row) and _count_numbers(row) == 0 and _texts(row)]
    place = _place_of_headings(words, first)
    titles = [_texts(row)[0] for row in words[:place] if len(_texts(row)) == 1]
    titles = [text for text in titles if not text.startswith(("[", "sep="))]
    if place is None and previous is not None:
        titles = [text for text in titles if not text.startswith(("#", "//"))]
        if not (titles or named):
            return previous
    parts = [context.get("result"), "interval" in context and f"interval {context['interval']}"]
    title = ", ".join(part for part in parts if part) or (titles[-1] if titles else sheet)
    if sheet and not context.get("sample") and title != sheet:
        title = f"{sheet}: {title}"
    sample = context.get("sample", "")
    if place is None:
        return replace(previous or Table("", "", [], []), title=title, sample=sample, lines=[])
    texts, below = [str(cell) for cell in words[place]], words[place + 1 :]
    if texts[0].endswith(":") and isinstance(first[0], float):  # the key has no column of its own
        texts, below = texts[1:], [row[1:] for row in below]
    columns = zip_longest(texts, *below, fillvalue="")
    headings = [read_heading(str(text), _unit_among(cells)) for text, *cells in columns]
    above = words[place - 1] if place and len(_texts(words[place - 1])) > 1 else []
    captions = fill_down([str(cell) for cell in above])
    return Table(title, sample, texts, headings, [], captions)


def _read_keys(gap: list[Row], context: dict[str, str]) -> bool:
    values = ((_key(row), next((cell for cell in row[1:] if cell != ""), "")) for row in gap)
    found = {key: value for key, value in values if key in _KEYS}
    context |= {k: f"{v:g}" if isinstance(v, float) else v for k, v in found.items() if v != ""}
    return bool(found)


def _key(row: Row) -> str:
    """For a line such as "Result: Flow curve 1", its kind; "other" if that is unknown."""
    if len(row) < 2 or not isinstance(row[0], str) or not row[0] or _are_known(_headings(row)):
        return ""
    name, has_colon = plain_words(row[0]), row[0].endswith(":")
    if has_colon or name == "sample name":
        kinds = (key for key, pattern in _KEYS.items() if re.fullmatch(pattern, name))
        return next(kinds, "other" if _count_numbers(row) else "")
    return ""


def _place_of_headings(words: list[Row], first: Row) -> int | None:
    """The last row that names a flow curve's columns, or else one that labels every number."""
    known = [place for place, row in enumerate(words) if _are_known(_headings(row))]
    if known:
        return known[-1]
    numbers = [column for column, cell in enumerate(first) if isinstance(cell, float)]
    place = None
    for index in reversed(range(max(len(words) - 3, 0), len(words))):
        labels = sum(not is_missing(words[index][c]) for c in numbers if c < len(words[index]))
        if labels == len(numbers) or labels > 2:
            place = index
            if any(heading.quantity for heading in _headings(words[index])):
                break
    return place


def _unit_among(cells: list[Cell]) -> str:
    texts = [str(cell) for cell in cells if not is_missing(cell) and str(cell).strip("-=:_ ")]
    return next((text for text in texts if text.startswith(("[", "("))), texts[0] if texts else "")


def _headings(row: Row) -> list[Heading]:
    return [read_heading(cell) for cell in row if isinstance(cell, str) and cell]


def _are_known(headings: list[Heading]) -> bool:
    return len({heading.quantity for heading in headings} & {*SI, "dial"}) > 1


def _is_data(row: Row) -> bool:
    is_remark = isinstance(row[0], str) and re.match(r"#(?![A-Z])|//|.*:$", row[0])
    return _count_numbers(row) > 1 and not is_remark


def _count_numbers(row: Row) -> int:
    return sum(isinstance(cell, float) for cell in row)


def _texts(row: Row) -> list[str]:
    return [c for c in row if isinstance(c, str) and (c.startswith("# ") or not is_missing(c))]


def fill_down(labels: list[str]) -> list[str]:
    """A label that stands in its first cell alone holds for the blank cells after it."""
    filled: list[str] = []
    for label in labels:
        filled.append(label or (filled[-1] if filled else ""))
    return filled


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))
