"""The first pass: count a table's rows, settle how to read it, and plan its columns of numbers.

It starts with the reading that the table's head suggests. If later rows call for another, such as
a decimal comma in a column that began with whole numbers, the pass is made again.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxgibbs.engine.memory import format_bytes
from jaxgibbs.engine.progress import Progress
from jaxgibbs.errors import InputError
from jaxgibbs.io.columnar import to_frame
from jaxgibbs.io.large.excerpt import Excerpt, SomeRows
from jaxgibbs.io.large.pieces import LargeTable, Reader
from jaxgibbs.io.markers import exempt_numbers
from jaxgibbs.io.source import Log
from jaxgibbs.options import RunOptions
from jaxgibbs.plan.merging import merge
from jaxgibbs.plan.patterns import Plan
from jaxgibbs.storage.checkpoints import Checkpoint, other_origin
from jaxgibbs.streaming.settings import StreamOptions
from jaxgibbs.streaming.survey import Planned, Survey, survey_piece
from jaxgibbs.streaming.workers import Map, open_workers
from jaxgibbs.tables.missing_codes import code_warnings
from jaxgibbs.tables.serialising import from_ipc, to_ipc

_HEAD_CELLS, _FEWEST_HEAD_ROWS, _MOST_HEAD_ROWS = 200_000, 200, 2000
_MOST_ROWS = 2**32  # a row's number picks its noise
_MOST_ATTEMPTS = 4
# Merging a plan, and laying it out in padded tiles, hold about this many times its size.
_PLAN_COPIES = 10

Choice = Callable[[SomeRows, Reader, bool], tuple[Planned, Sequence[str] | None]]
"""Takes typed rows, their reader, and whether they stand for the whole table or only for its head.

Returns the columns to plan, and those that the plan must have. Those are None if the model is yet
to be chosen, and then a plan that grows too large is given up.
"""


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A large table whose rows are counted and whose reading is settled."""

    table: LargeTable  # with its final reader
    settings: StreamOptions
    survey: Survey
    planned: Planned
    excerpt: SomeRows
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def first_rows(self) -> list[int]:
        """The number of each piece's first row, and then the number of rows."""
        return np.cumsum([0, *self.survey.piece_rows]).tolist()


def labelled(table: LargeTable, excerpt: Excerpt, reader: Reader) -> SomeRows:
    """Return some rows of a table, typed."""
    rows = excerpt.table(reader)
    if table.frame is not None:  # options name columns by their labels, which may be any
        rows.labels = tuple(table.frame.columns)
    return rows


def head_frame(table: LargeTable) -> pd.DataFrame:
    """Return the head of a table in files, as far as it can be read from itself."""
    heads = (_head_of(piece, table.reader) for piece in table.pieces)
    if (head := next((head for head in heads if head is not None), None)) is None:
        raise InputError(f"There are no rows in {table.name}.")
    return to_frame(table.reader.settled(head, Log()).typed(head))


def first_pass(
    table: LargeTable,
    choose: Choice,
    settings: StreamOptions,
    options: RunOptions,
    checkpoint: Checkpoint | None = None,
) -> Surveyed:
    with open_workers(settings, table.frame is not None) as run:
        return _FirstPass(table, settings, options, checkpoint, run).make(choose)


class _FirstPass:
    def __init__(
        self,
        table: LargeTable,
        settings: StreamOptions,
        options: RunOptions,
        checkpoint: Checkpoint | None,
        run: Map,
    ) -> None:
        self.table, self.settings, self.options = table, settings, options
        self.checkpoint, self.run = checkpoint, run
        self.survey = Survey()
        self.revisions: list[pa.Table] = []  # the excerpts that changed the reading
        self.planned: Planned = {}
        self.needs_plan = self.began_as_normal = True
        self.head_piece = 0  # the first that has rows

    def make(self, choose: Choice) -> Surveyed:
        saved = self.checkpoint and self.checkpoint.load()
        head = self._head()
        reader = self.table.reader.settled(head, Log())
        rows = labelled(self.table, Excerpt(head, np.arange(len(head))), reader)
        self.planned, needed = choose(rows, reader, False)
        self.needs_plan = self.began_as_normal = needed is not None
        if saved:
            self.survey, self.planned = Survey.from_record(saved["survey"]), saved["planned"]
            self.began_as_normal = saved.get("normal", True)
            if self.began_as_normal and not self.needs_plan:
                raise other_origin(self.options.checkpoint, ["`model`"])
            self.revisions = [from_ipc(revision) for revision in saved["revisions"]]
        for revision in self.revisions:
            reader = reader.settled(revision, Log())
        while len(self.revisions) < _MOST_ATTEMPTS:
            self._read_the_rest(reader, _head_rows(head.num_columns))
            survey, excerpt = self.survey, Excerpt.joined(self.survey.excerpts)
            log = Log(blank_rows=survey.blank_rows, excerpt=excerpt.rows.tolist())
            reader, earlier = reader.settled(excerpt.raw, log), reader
            rows = labelled(self.table, excerpt, reader)
            wanted, modelled = choose(rows, reader, True)
            if set(modelled or ()) <= set(self.planned) and reader.read_alike(earlier, log):
                self._save()
                options = self.table.options  # a Dask frame has none
                declared = partial(exempt_numbers, options) if options else None
                log.warnings += code_warnings(survey.tallies, declared)
                notes = dict.fromkeys([*self.table.log.notes, *survey.notes, *log.notes])
                doubts = dict.fromkeys([*self.table.log.warnings, *survey.warnings, *log.warnings])
                table = replace(self.table, reader=reader)
                return Surveyed(
                    table, self.settings, survey, self.planned, rows, tuple(notes), tuple(doubts)
                )
            self.revisions.append(excerpt.raw)
            self.survey, self.planned = Survey(), wanted
        raise InputError(
            f"The way to read {self.table.name} does not settle. Give --decimal and --thousands, "
            "and name its columns of codes with --text."
        )

    def _head(self) -> pa.Table:
        for piece in self.table.pieces:
            (head,) = self.run(_head_of, [(piece, self.table.reader)])
            if head is not None:
                return head
            self.head_piece += 1
        raise InputError(f"There are no rows in {self.table.name}.")

    def _read_the_rest(self, reader: Reader, head: int) -> None:
        table, start = self.table, len(self.survey.piece_rows)
        tasks = (
            (piece, number, reader, self.planned, 0 if number > self.head_piece else head)
            for number, piece in enumerate(table.pieces[start:], start)
        )
        total, done = sum(table.weights), sum(table.weights[:start])
        due = time.monotonic() + self.options.checkpoint_every
        with Progress(self.options.progress, table.unit) as progress:
            try:
                progress.update("Reading", done, total)
                for weight, found in zip(
                    table.weights[start:], self.run(survey_piece, tasks), strict=True
                ):
                    self.survey, done = self.survey.followed_by(found, reader, head), done + weight
                    self._check_size(done / total)
                    progress.update("Reading", done, total)
                    if time.monotonic() >= due:
                        self._save()
                        due = time.monotonic() + self.options.checkpoint_every
            except KeyboardInterrupt:
                self._save()
                raise

    def _check_size(self, share_read: float) -> None:
        if self.survey.num_rows > _MOST_ROWS:
            raise InputError(f"The table has more than {_MOST_ROWS:,} rows. Impute it in parts.")
        parts, budget = self.survey.reductions, self.settings.budget
        if self.planned and _PLAN_COPIES * sum(part.num_bytes for part in parts) > budget:
            try:
                check_plan_fits(merge(parts).plan, share_read, budget)
            except InputError:
                if self.needs_plan:
                    raise
                self.planned = {}
        if not self.planned:  # pieces that were under way may still bring plans
            self.survey = replace(self.survey, reductions=())

    def _save(self) -> None:
        if self.checkpoint is not None:
            revisions = [to_ipc(revision) for revision in self.revisions]
            found = {"survey": self.survey.to_record(), "planned": self.planned}
            self.checkpoint.save(found | {"revisions": revisions, "normal": self.began_as_normal})


def check_plan_fits(plan: Plan, share_read: float, budget: int) -> None:
    """Refuse a table whose rows do not collapse, once what is kept of them outgrows the budget."""
    if _PLAN_COPIES * plan.num_bytes <= budget:
        return
    needed = _PLAN_COPIES * plan.num_bytes / share_read
    raise InputError(
        f"This table neither collapses nor fits in {format_bytes(budget)}: its first "
        f"{plan.num_rows:,} rows have {len(plan.counts):,} common patterns of gaps, and "
        f"{len(plan.loose):,} of them have rare ones and must be kept. Sampling needs up to about "
        f"{format_bytes(needed)}. Raise `memory` to that; or `exclude` some incomplete columns, "
        "which leaves fewer patterns; or, where the host has that memory and a device does not, "
        "set `shard` to 'rows' to share them out over several devices or hosts."
    )


def _head_rows(columns: int) -> int:
    return min(max(_HEAD_CELLS // columns, _FEWEST_HEAD_ROWS), _MOST_HEAD_ROWS)


def _head_of(piece: Any, reader: Reader) -> pa.Table | None:
    for raw in reader.chunks(piece, Log()):
        return raw.take(np.arange(min(len(raw), _head_rows(raw.num_columns))))
    return None
