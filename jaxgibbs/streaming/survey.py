"""What the first pass learns from some rows of a table. Surveys of successive rows merge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from jaxgibbs.io.large.excerpt import Excerpt, SomeRows, Study
from jaxgibbs.io.large.pieces import Reader
from jaxgibbs.io.source import Log
from jaxgibbs.plan.merging import Reduction, merge, reduce_columns
from jaxgibbs.plan.patterns import Plan
from jaxgibbs.tables import column_numbers
from jaxgibbs.tables.margins import Transform
from jaxgibbs.tables.missing_codes import Tally
from jaxgibbs.tables.serialising import from_ipc, to_ipc

Planned = Mapping[str, str | None]
"""The columns to plan, each with the name of its transform, if any."""

_MOST_MESSAGES = 8  # of a kind that every piece may have
_MOST_WAITING = 16
_EXCERPT_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Survey:
    piece_rows: tuple[int, ...] = ()
    missing: np.ndarray | int = 0  # in each column
    reductions: tuple[Reduction, ...] = ()
    excerpts: tuple[Excerpt, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    blank_rows: int = 0
    tallies: Mapping[str, Tally] = field(default_factory=dict)  # of the columns of numbers

    @property
    def num_rows(self) -> int:
        return sum(self.piece_rows)

    def followed_by(self, later: "Survey", reader: Reader, head: int) -> "Survey":
        """Merge when what waits has grown as large as what is merged, so the work stays linear.

        When that is depends on the rows alone, and so does every bit of the result.
        """
        reductions = (*self.reductions, *later.reductions)
        waiting = sum(part.num_bytes for part in reductions[1:])
        if len(reductions) > 2 and waiting >= reductions[0].num_bytes:
            reductions = (merge(reductions),)
        excerpts = (*self.excerpts, *(part.moved(self.num_rows) for part in later.excerpts))
        cells = sum(part.raw.num_rows * part.raw.num_columns for part in excerpts[1:])
        if len(excerpts) > _MOST_WAITING or cells > _EXCERPT_CELLS:
            excerpts = (Excerpt.joined(excerpts).studied(reader, head).excerpt,)
        return Survey(
            (*self.piece_rows, *later.piece_rows),
            self.missing + later.missing,
            reductions,
            excerpts,
            _few(self.notes, later.notes),
            _few(self.warnings, later.warnings),
            self.blank_rows + later.blank_rows,
            {**self.tallies, **later.tallies}
            | {n: t.plus(later.tallies[n]) for n, t in self.tallies.items() if n in later.tallies},
        )

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {
            "reductions": [(center, *plan) for center, plan in self.reductions],
            "excerpts": [(to_ipc(raw), rows) for raw, rows in self.excerpts],
            "tallies": {name: tuple(tally) for name, tally in self.tallies.items()},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Survey":
        return replace(
            cls(**record),
            reductions=tuple(Reduction(part[0], Plan(*part[1:])) for part in record["reductions"]),
            excerpts=tuple(Excerpt(from_ipc(raw), rows) for raw, rows in record["excerpts"]),
            tallies={name: Tally(*tally) for name, tally in record.get("tallies", {}).items()},
        )


def survey_piece(piece: Any, number: int, reader: Reader, planned: Planned, head: int) -> Survey:
    """Survey a piece, with a plan of the `planned` columns. Its first `head` rows are all kept."""
    survey, log = Survey(), Log()
    for raw in reader.chunks(piece, log):
        rows = np.arange(len(raw))
        study = Excerpt(raw, rows).studied(reader, head - survey.num_rows)
        places = SomeRows(study.typed, rows + survey.num_rows, f", in part {number + 1}")
        numbers = dict(study.numbers)
        for name in planned:
            if name not in numbers:  # numbers held as text
                numbers[name] = column_numbers(places, places.names.index(name))
        columns = [_on_normal_scale(numbers[name], how) for name, how in planned.items()]
        reductions = (reduce_columns(columns, len(raw)),) if planned else ()
        missing = _count_missing(study._replace(numbers=numbers))
        tallies = {
            name: Tally.of(values, study.typed[name].type == pa.float32())
            for name, values in study.numbers.items()
            if name not in reader.carried
        }
        found = Survey((len(raw),), missing, reductions, (study.excerpt,), tallies=tallies)
        survey = survey.followed_by(found, reader, head)
    return replace(
        survey,
        piece_rows=(survey.num_rows,),
        notes=_few(log.notes),
        warnings=_few(log.warnings),
        blank_rows=log.blank_rows,
    )


def _on_normal_scale(values: np.ndarray, transform: str | None) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # the excerpt shows a value out of range, to be refused
        return values if transform is None else Transform(transform).forward(values)[1]


def _count_missing(study: Study) -> np.ndarray:
    numbers, typed = study.numbers, study.typed
    return np.array(
        [
            np.count_nonzero(np.isnan(numbers[name])) if name in numbers else column.null_count
            for name, column in zip(typed.column_names, typed.columns, strict=True)
        ]
    )


def _few(*messages: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for group in messages for text in group))[:_MOST_MESSAGES]
