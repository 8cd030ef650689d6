"""Repeated measurements: what `id`, `time`, `expand`, `arm`, `reference` and `strategy` mean."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs.errors import InputError
from jaxgibbs.options import STRATEGIES, ModelOptions
from jaxgibbs.phrases import listing
from jaxgibbs.tables import Column, Schema, Table
from jaxgibbs.tables.column_values import column_values, level_codes
from jaxgibbs.tables.covariates import conditioned_position
from jaxgibbs.tables.expanding import expanded, regular_times
from jaxgibbs.tables.inference import declare_column
from jaxgibbs.tables.schema import wanted_types
from jaxgibbs.tables.timeline import (
    Places,
    Timeline,
    cell_codes,
    rows_with_value,
    unordered_error,
    varying_rows,
)

MAR, JUMP, COPY, INCREMENTS, LAST_MEAN = range(len(STRATEGIES))
MOST_VISITS = 30

_SUBJECTS_A_COLUMN, _SUBJECTS_A_LEVEL, _LEAST_ATTENDANCE = 2.5, 3, 0.25
_OF_VISITS = ("prior", "by", "cluster", "covariates", "overrelaxation")  # model options


@dataclass(frozen=True, eq=False)
class Repeats:
    timeline: Timeline
    times: np.ndarray  # the visits, or a panel's times; rising
    time_labels: tuple[str, ...]  # of the visits; none in a panel
    follows: Mapping[str, str]  # the columns that vary only with the "subject" or the "time"
    expand: bool
    arm: Schema | None = None  # of the one column
    reference: int | None = None  # among its levels
    strategy: Any = STRATEGIES[MAR]  # a name, a column of names, or names by subject
    idle: tuple[str, ...] = ()  # columns that are only copied from other rows, and not modelled

    @property
    def is_panel(self) -> bool:
        return not self.time_labels

    @property
    def arm_column(self) -> Column | None:
        return self.arm.columns[0] if self.arm else None

    def whole(self, table: Table) -> Table:
        """Add the absent rows, if `expand` asks for that."""
        return expanded(table, self.timeline, self.times, self.follows) if self.expand else table

    def last_visit(self, table: Table) -> str:
        """Return the condition that picks the rows of the last time."""
        time, row = self.timeline.time, int(self.timeline.places(table).times.argmax())
        name = time.name if time.name.isidentifier() else f"`{time.name}`"
        label = self.timeline.time_label(table, row)
        return f"{name} == {repr(label) if time.levels or time.clock else label}"

    def absence_warnings(self, table: Table) -> list[str]:
        """Warn if a trial's dropouts have no rows to impute."""
        absent = len(self.timeline.places(table).labels) * len(self.times) - table.num_rows
        is_trial = not self.is_panel and (self.arm or self.strategy != STRATEGIES[MAR])
        warning = (
            f"{absent:,} visits have no row, so they are not imputed, and an analysis of a visit "
            "would hold only those who came. To add their rows, give expand=True."
        )
        return [warning] if is_trial and absent else []

    def arms(self, table: Table, places: Places) -> np.ndarray:
        """Return each subject's arm, as its place among the levels."""
        if (column := self.arm_column) is None:
            return np.zeros(len(places.labels), int)
        position = conditioned_position(table, column, self.timeline.sources.labelled, "arm")
        values = subject_values(table, places, position, "arm")
        codes = np.array(level_codes(values, column.levels))
        if (unknown := codes >= len(column.levels)).any():
            raise InputError(
                f"Subject {places.labels[unknown.argmax()]!r} is in none of the arms "
                f"{listing(column.levels)} of {column.name!r}. Fill its arm in, or drop its rows."
            )
        return codes

    def strategies(self, table: Table, places: Places) -> np.ndarray:
        """Return each subject's strategy, as its place in STRATEGIES."""
        if isinstance(self.strategy, Mapping):
            given = [*self.strategy.values(), *[None] * len(places.labels)]
            names = [given[at] for at in level_codes(places.labels, list(self.strategy))]
        elif self.strategy in STRATEGIES:
            names = [self.strategy] * len(places.labels)
        else:
            position = table.positions(self.strategy, "strategy")[0]
            names = subject_values(table, places, position, "strategy")
        if odd := [x for x in names if not (x is None or (isinstance(x, str) and x in STRATEGIES))]:
            raise InputError(f"`strategy` holds {odd[0]!r}. Choose from {listing(STRATEGIES)}.")
        codes = np.array([STRATEGIES.index(name or STRATEGIES[MAR]) for name in names])
        if self.reference is None and (needy := set(codes.tolist()) - {MAR, LAST_MEAN}):
            raise InputError(
                f"The `strategy` {STRATEGIES[min(needy)]!r} needs `arm`, the column of treatments, "
                "and `reference`, the one that is followed after dropout."
            )
        return codes

    def is_baseline(self, column: Column) -> bool:
        return self.follows.get(column.name) == "subject"

    def with_arm_named(self, schema: Schema) -> Schema:
        """The arm is a category because of its role, and not of `types`."""
        name = self.arm_column and self.arm_column.name
        own = (replace(x, reason="the arm") if x.name == name else x for x in schema.columns)
        return replace(schema, columns=tuple(own))

    def with_idle_columns(self, schema: Schema, num_subjects: int) -> "Repeats":
        """Find the categories that do little but name the subject or the time."""

        def is_idle(column: Column) -> bool:
            if not self.is_baseline(column):
                return self.is_panel and column.is_category and column.name in self.follows
            is_arm = self.arm_column and column.name == self.arm_column.name
            most = max(num_subjects / _SUBJECTS_A_LEVEL, 2)
            return column.type == "nominal" and len(column.levels) > most and not is_arm

        return replace(self, idle=tuple(x.name for x in schema.modelled if is_idle(x)))


def read_repeats(table: Table, options: ModelOptions) -> tuple[Repeats | None, Table, ModelOptions]:
    """Return the design of the study, the table with any added rows, and the options implied."""
    if options.time is None:
        return None, table, options
    time, subject, arm = (_position(table, options, name) for name in ("time", "id", "arm"))
    assert time is not None
    types = wanted_types(table, options.types)
    timeline = Timeline.fitted(table, subject, time, types.get(time))
    places = timeline.places(table)
    if len(places.labels) == table.num_rows:
        raise InputError(
            f"No subject of {timeline.subject!r} has two rows. Leave `id`, `time` out."
        )
    times, first_rows = np.unique(places.times, return_index=True)
    repeats = Repeats(timeline, times, (), _follows(table, timeline, places), options.expand)
    if arm is not None:
        repeats = _with_arms(repeats, table, arm, options.reference)
        repeats.arms(table, places)
    repeats = replace(repeats, strategy=_strategy(table, places, options.strategy))
    if not repeats.strategies(table, places).any():
        repeats = replace(repeats, strategy=STRATEGIES[MAR])
    elif not timeline.is_ordered:
        raise unordered_error(timeline, "`strategy`")
    if _has_visits(repeats, table, places, options):
        labels = tuple(timeline.time_label(table, row) for row in first_rows)
        repeats = replace(repeats, time_labels=labels)
    elif not timeline.is_ordered:
        raise unordered_error(timeline, "A panel")
    elif options.expand:
        repeats = replace(repeats, times=regular_times(timeline, times))
    return repeats, repeats.whole(table), _implied(table, options, arm)


def subject_values(table: Table, places: Places, position: int, option: str) -> list[Any]:
    """Return each subject's one value of a column that an option names, or None."""
    found = column_values(table, position)
    if (varies := varying_rows(found.codes, places.subjects)).any():
        subject = places.labels[places.subjects[varies.argmax()]]
        raise InputError(
            f"Column {table.names[position]!r} is in `{option}`, so it must be the same in all of "
            f"a subject's rows, but it changes for {subject!r} in "
            f"{table.describe_row(int(varies.argmax()))}. Correct it, or leave it out there."
        )
    rows = rows_with_value(found.codes, places.subjects)
    return [None if row < 0 else found.values[found.codes[row]] for row in rows.tolist()]


def _position(table: Table, options: ModelOptions, name: str) -> int | None:
    if (label := getattr(options, name)) is None:
        return None
    if not isinstance(label, Hashable):
        raise InputError(f"`{name}` is {label!r}, but must name one column. Join them into one.")
    if label in table.index.names and label not in table.labels:
        raise InputError(f"`{name}` names {label!r}, which is in the index. Use reset_index().")
    return table.positions(label, name)[0]


def _follows(table: Table, timeline: Timeline, places: Places) -> dict[str, str]:
    visits = np.unique(places.times, return_inverse=True)[1]
    follows = {timeline.time.name: "time"}
    for position, name in enumerate(table.names if timeline.subject else ()):
        seen = (codes := cell_codes(table, position)) >= 0
        # A column that only one later visit has is an outcome, though it has one value a subject.
        is_outcome = seen.any() and 0 < visits[seen].min() == visits[seen].max()
        if not (is_outcome or varying_rows(codes, places.subjects).any()):
            follows.setdefault(name, "subject")
        elif not varying_rows(codes, visits).any() and np.bincount(visits[seen]).max() > 1:
            follows.setdefault(name, "time")
    return follows


def _with_arms(repeats: Repeats, table: Table, position: int, reference: Any) -> Repeats:
    name, levels = table.names[position], declare_column(table, position, "nominal").levels
    if len(levels) < 2:
        raise InputError(f"`arm` names {name!r}, which has fewer than two arms. Leave it out.")
    code = None if reference is None else level_codes([reference], levels)[0]
    if code == len(levels):
        raise InputError(
            f"`reference` is {reference!r}, which is not an arm of {name!r}. Choose from "
            f"{listing(levels)}."
        )
    column = Column(name, position, "nominal", 0, "arm", levels)
    return replace(repeats, arm=Schema((column,), table.num_rows, table.labelled), reference=code)


def _strategy(table: Table, places: Places, given: Any) -> Any:
    if hasattr(given, "items"):
        codes = level_codes(list(given.keys()), places.labels)
        if strangers := [
            x for x, at in zip(given.keys(), codes, strict=True) if at >= len(places.labels)
        ]:
            raise InputError(
                f"`strategy` names the subject(s) {listing(strangers)}, which the table lacks. "
                "Use the values of the `id` column."
            )
        return {places.labels[at]: name for at, (_, name) in zip(codes, given.items(), strict=True)}
    if not (given is None or (isinstance(given, str) and given in (*STRATEGIES, *table.names))):
        raise InputError(
            f"`strategy` is {given!r}. Choose from {listing(STRATEGIES)}; or give a dict of them "
            "by subject, or a column that holds them."
        )
    return given or STRATEGIES[MAR]


def _has_visits(repeats: Repeats, table: Table, places: Places, options: ModelOptions) -> bool:
    """Say whether a subject can be one wide row. If not, the table is a panel."""
    subjects, count = len(places.labels), len(repeats.times)
    asked = [name for name in _OF_VISITS if getattr(options, name) is not None]
    asked += ["model"] * (options.model == "flexible")
    asked += ["strategy"] * (repeats.strategy != STRATEGIES[MAR])
    is_possible = subjects > 2 and count <= MOST_VISITS
    if asked and not is_possible:
        raise InputError(
            f"`{asked[0]}` needs subjects who share up to {MOST_VISITS} planned visits, but "
            f"{repeats.timeline.time.name!r} has {count:,} times for {subjects:,} subject(s). "
            "Give the planned visit as `time`, or leave the option out for a model of panels."
        )
    excluded = table.all_positions(options.exclude, "exclude")
    measured = [
        x for at, x in enumerate(table.names) if not (x in repeats.follows or at in excluded)
    ]
    is_attended = table.num_rows >= _LEAST_ATTENDANCE * subjects * count
    needed = count if repeats.arm else _SUBJECTS_A_COLUMN * count * len(measured)
    return bool(asked) or (is_possible and is_attended and subjects > needed)


def _implied(table: Table, options: ModelOptions, arm: int | None) -> ModelOptions:
    if isinstance(options.strategy, str) and options.strategy not in STRATEGIES:
        options = replace(options, exclude=[*table.as_labels(options.exclude), options.strategy])
    if arm in table.all_positions(options.exclude, "exclude"):
        raise InputError(f"Column {options.arm!r} is in both `exclude` and `arm`. Keep it in one.")
    return options
