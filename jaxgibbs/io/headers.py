"""Find the table among the first rows of a text file or a sheet: titles, header, units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from jaxgibbs.errors import InputError
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log
from jaxgibbs.io.spelling import is_number, is_word
from jaxgibbs.io.survey_headers import SurveyHeader, find_survey_header
from jaxgibbs.phrases import counted, listing

Row = list[str]
HEAD_ROWS = 200


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...] | None  # None: no header. Row names have the name "".
    first_row: int  # rows above the data
    width: int  # fields in a typical data row
    labels: tuple[str, ...] = ()  # the questions, descriptions or units under the names

    def labels_of(self, fields: Mapping[str, int]) -> dict[str, str]:
        """Return the labels of the columns that lie in these fields."""
        labels = dict(enumerate(self.labels))
        return {
            name: labels[j]
            for name, j in fields.items()
            if is_word(labels.get(j, "")) and not _is_rule(labels[j])
        }


def used_width(row: Row) -> int:
    """The number of fields up to the last one that holds something."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)


def find_layout(head: list[Row], options: ReadOptions, log: Log) -> Layout:
    rows = {i: [cell.strip() for cell in row] for i, row in enumerate(head) if used_width(row)}
    rows = {i: row for i, row in rows.items() if i >= (options.skip or 0)}
    if not rows:
        raise InputError("It is empty." if not options.skip else "--skip leaves no rows.")
    if options.header is not False and (survey := find_survey_header(list(rows.values()))):
        return _survey_layout(survey, list(rows), log)
    body = list(rows.values())[len(rows) // 2 :]
    width = max(Counter(map(len, body)).items(), key=lambda item: item[::-1])[0]
    body = [row for row in body if len(row) == width]
    numeric = [j for j in range(width) if _mostly_numbers([row[j] for row in body[-40:]])]

    start = min(rows) if options.skip is not None else _first_table_row(rows, body, numeric)
    top, *below = [i for i in rows if i >= start]
    two_rows = (
        options.header is None and len(below) > 1 and _describes([rows[i] for i in below], numeric)
    )
    if two_rows and options.skip is None and _distinct(rows[below[0]]) > _distinct(rows[top]):
        top, below, two_rows = below[0], below[1:], False  # the upper row names groups of columns
    if options.skip is None and (titles := [" ".join(rows[i]).strip() for i in rows if i < top]):
        log.notes.append(
            f"Skipped {counted(top, 'row')} above the table: {listing(titles, 2)} (--skip)."
        )
    names, data = rows[top], [rows[i] for i in below]
    names = _aligned_names(names, data, width, log) if options.header is not False else names
    header = _is_header(names, data, numeric, log) if options.header is None else options.header
    if not header:
        log.notes.append("There is no header, so the columns are named V1, V2, ... (--header).")
        above = rows.get(top - 1, [])
        if options.header is None and options.skip is None and sum(map(is_word, above)) > 1:
            log.warnings.append(
                f"The row above the data ({listing(above, 3)}) does not fit its {width} fields, so "
                "it was taken for a title. If it is the header, check --sep and the quotes."
            )
        return Layout(None, top, width)
    if two_rows:
        top = below[0]
        log.warnings.append(
            f"The row under the header ({listing(filter(None, rows[top]), 3)}) looks like units or "
            "descriptions and was left out. If it is data, use --header."
        )
    return Layout(tuple(names), top + 1, width, tuple(rows[top]) if two_rows else ())


def _survey_layout(header: SurveyHeader, places: list[int], log: Log) -> Layout:
    first, last = places[header.first], places[header.last]
    if header.first:
        log.notes.append(f"Skipped {counted(first, 'row')} above the table (--skip).")
    log.notes.append(
        f"Read {header.last - header.first + 1} rows as the header of a {header.tool} export "
        "(--no-header)."
    )
    return Layout(tuple(header.names), last + 1, len(header.names), tuple(header.questions))


def _mostly_numbers(cells: Row) -> bool:
    return sum(map(is_number, cells)) > 2 * sum(map(is_word, cells))


def _distinct(row: Row) -> int:
    return len(set(row) - {""})


def _describes(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row has no number, and over the numbers has words that no other has."""
    row = rows[0]
    if any(map(is_number, row)):
        return False
    later = {cell for other in rows[1:] for cell in other}
    cells = [row[j] for j in numeric if j < len(row) and row[j] not in later]
    labels = sum(map(is_word, cells)) if any(map(is_word, row)) else sum(map(_is_rule, cells))
    one_answer = len(set(cells)) == 1 and sum(map(is_word, row)) > labels  # Al, refused, refused
    asks = labels > 0 and sum(cell.endswith("?") and is_word(cell) for cell in row) >= len(row) / 2
    return asks or (labels >= max(2, len(numeric) / 4) and not one_answer)


def _is_rule(cell: str) -> bool:
    return set(cell) == {"-"}


def _first_table_row(rows: dict[int, Row], body: list[Row], numeric: list[int]) -> int:
    """Pass over the rows that are too short or too sparse to be the header or data."""
    used = max(map(used_width, body))
    first_wide = None
    for i, row in rows.items():
        filled = sum(map(bool, row))
        if not any(map(is_word, row)) and len(row) >= used:
            return i if first_wide is None else first_wide
        comment = row[0].startswith(("#", "```")) and filled < used
        apart = i + 1 not in rows and filled < used and i < max(rows)
        if comment or len(row) < used - 1 or (len(row) < used and (apart or row[0].endswith(":"))):
            continue
        if filled > used / 2 and not (apart or row[0].endswith(":")):
            # Padded titles are as wide as data, so pass over them only to reach a header.
            named = not any(is_number(row[j]) for j in numeric if j < len(row))
            return i if first_wide is None or named or i - 1 not in rows else first_wide
        if first_wide is None:
            first_wide = i
    return min(rows) if first_wide is None else first_wide


def _aligned_names(names: Row, data: list[Row], width: int, log: Log) -> Row:
    """NumPy starts the header with "#", and R's write.table leaves out that of the row names."""
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    full = sum(used_width(row) == width for row in data) > len(data) / 4
    if len(names) >= width or not full or not any(map(is_word, names)):
        return names
    first = [row[0] for row in data]
    row_names = len(names) == width - 1 and len(set(first)) == len(first)
    counting = first == [str(i + 1) for i in range(len(first))]
    if not (row_names and (counting or all(map(is_word, first)))):
        log.warnings.append(
            f"The header has {counted(len(names), 'name')} for {width} fields, so the "
            f"{'first' if row_names else 'last'} field was taken as unnamed. If the names are "
            "over the wrong columns, complete the header or check --sep."
        )
    return ["", *names] if row_names else names


def _is_header(row: Row, data: list[Row], numeric: list[int], log: Log) -> bool:
    cells = [row[j] for j in numeric if j < len(row)]
    numbers, words = [cell for cell in cells if is_number(cell)], sum(map(is_word, cells))
    if not numbers:
        return words > 0 or "Na" in cells or (not cells and any(map(is_word, row)))  # Na: sodium
    header = words > 0 or _is_sequence(numbers)
    # A word that never returns in its column may be a name; one that does is a value.
    lone_words = [
        cell
        for j, cell in enumerate(row)
        if is_word(cell) and all(other[j : j + 1] != [cell] for other in data)
    ]
    if (header and len(numbers) > words) or (not header and lone_words):
        taken, remedy = ("column names", "--no-header") if header else ("data", "--header")
        log.warnings.append(
            f"The first row ({listing(row, 4)}) was taken as {taken}. If that is wrong, "
            f"use {remedy}."
        )
    return header


def _is_sequence(numbers: Row) -> bool:
    """Whether numbers are the usual numeric names: 0, 1, 2, ... or rising years."""
    if len(numbers) < 2 or not all(cell.isdecimal() and len(cell) < 5 for cell in numbers):
        return False
    values = [int(cell) for cell in numbers]
    years = all(1800 <= a < b <= 2200 for a, b in pairwise(values))
    return years or (len(values) > 2 and values == list(range(len(values))))
