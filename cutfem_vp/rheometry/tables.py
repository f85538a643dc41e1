"""The tables of a sheet: runs of numbers, each with the headings and titles above it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.rheometry.headings import SI, Heading, is_calibration, plain_words, read_heading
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
    preamble: list[str] = field(default_factory=list)
    """The lines of text above the numbers, the nearest first."""
    assumptions: tuple[str, ...] = ()


def find_tables(sheet: Sheet) -> list[Table]:
    """Rates usually run down the sheet. Where only rows have headings, they run across it."""
    upright = _told_apart(list(_tables(sheet)))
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
    lines = _titles_as_text(lines)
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


def _titles_as_text(lines: list[Line]) -> list[Line]:
    """A title with numbers, such as "2, mud B", opens a block and has words above its numbers."""

    def shape(row: Row) -> tuple[bool, ...]:
        return tuple(isinstance(cell, float) for cell in row if not is_missing(cell))

    worded = [
        place
        for place, (_, row) in enumerate(lines)
        if _count_numbers(row) and _texts(row) and not _key(row)
    ]
    titles, shapes = {}, set()
    for place in worded:
        (before, above), (number, row) = lines[place - 1] if place else (-1, []), lines[place]
        following = lines[place + 1 : place + (4 if _is_data(row) else 2)]
        below = next((cells for _, cells in following if _is_data(cells)), [])
        pairs = zip(row, below, strict=False)
        if any(_texts([own]) and isinstance(other, float) for own, other in pairs):
            titles[place] = row
            is_headed = _count_numbers(above) == 0 and len(_texts(above)) > 1
            if before + 1 < number == following[0][0] - 1 and not is_headed:
                shapes.add(shape(row))
    titles = {place: row for place, row in titles.items() if shape(row) in shapes}
    names = {place: _joined([*_texts(row)]) for place, row in titles.items()}
    if len(set(names.values())) < len(names):
        names = {place: _joined(row) for place, row in titles.items()}
    return [(n, [names[place]] if place in names else row) for place, (n, row) in enumerate(lines)]


def _told_apart(tables: list[Table]) -> list[Table]:
    """Tables of one title are named by the nearest line above them in which they differ."""
    alike: dict[tuple[str, str], list[int]] = {}
    for place, table in enumerate(tables):
        alike.setdefault((table.sample, table.title), []).append(place)
    named = list(tables)
    for places in alike.values():
        rows = zip(*(tables[place].preamble for place in places), strict=False)
        marks = next((row for row in rows if len(set(row)) > 1), ())
        for place, mark in zip(places, marks, strict=False):
            title = ", ".join(filter(None, [mark, tables[place].title]))
            named[place] = replace(tables[place], title=title)
    return named


def _joined(row: Row) -> str:
    """As one text, without the rules and marks that set a title off."""
    text = " ".join(f"{cell:g}" if isinstance(cell, float) else cell for cell in row if cell != "")
    return re.sub(r"^(?:[-=*#/]+ |[-=*#/]{2,})|[-=*#]{2,}$", "", text).strip()


def _starts_again(table: Table, row: Row) -> bool:
    """Whether the row's rate is nearer to the table's first than to its last."""
    rates = (c for c, heading in enumerate(table.headings) if heading.quantity in ("rate", "rpm"))
    column = next(rates, numeric_columns(table.lines[-1:])[0])
    first, last, new = numbers([table.lines[0], table.lines[-1], (0, row)], column)
    return bool(abs(new - first) < abs(new - last))


def _open(
    gap: list[Row], first: Row, previous: Table | None, context: dict[str, str], sheet: str
) -> Table:
    """The table that the rows after this gap belong to. `context` keeps what earlier gaps named."""
    named = _read_keys(gap, context)
    words = [row for row in gap if not _key(row) and _count_numbers(row) == 0 and _texts(row)]
    place = _place_of_headings(words, first)
    titles = [_texts(row)[0] for row in words[:place] if len(_texts(row)) == 1]
    titles = [text for text in titles if not text.startswith(("[", "sep="))]
    if place is None and previous is not None and not (words and _starts_again(previous, first)):
        titles = [text for text in titles if not text.startswith(("#", "//"))]
        if not (titles or named):
            return previous
    # A calibration's constants may stand between its title and its table.
    titles = [t for t in titles if is_calibration(t) and not re.search(r"[\d=:]", t)] or titles
    titles = [_joined([text]) for text in titles]
    preamble = [_joined(row) for row in gap[::-1] if _texts(row) and not _are_known(_headings(row))]
    parts = [context.get("result"), "interval" in context and f"interval {context['interval']}"]
    title = ", ".join(part for part in parts if part) or (titles[-1] if titles else sheet)
    if sheet and not context.get("sample") and title != sheet:
        title = f"{sheet}: {title}"
    sample = context.get("sample", "")
    if place is None:
        like = previous or Table("", "", [], [])
        return replace(like, title=title, sample=sample, lines=[], preamble=preamble)
    texts, below = [str(cell) for cell in words[place]], words[place + 1 :]
    if texts[0].endswith(":") and isinstance(first[0], float):  # the key has no column of its own
        texts, below = texts[1:], [row[1:] for row in below]
    columns = zip_longest(texts, *below, fillvalue="")
    headings = [read_heading(str(text), _unit_among(cells)) for text, *cells in columns]
    above = words[place - 1] if place and len(_texts(words[place - 1])) > 1 else []
    captions = fill_down([str(cell) for cell in above])
    return Table(title, sample, texts, headings, [], captions, preamble)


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


def numeric_columns(lines: list[Line]) -> list[int]:
    return sorted({c for _, row in lines for c, cell in enumerate(row) if isinstance(cell, float)})


def numbers(lines: list[Line], column: int) -> Array:
    """NaN where a cell holds none."""
    cells = (row[column] if column < len(row) else "" for _, row in lines)
    return np.array([c if isinstance(c, float) and abs(c) < 1e30 else np.nan for c in cells])
