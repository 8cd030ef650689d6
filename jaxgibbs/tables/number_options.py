"""Read and check `bounds`, `transforms` and `censored`, the options of columns of numbers."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables.cells import column_numbers
from jaxgibbs.tables.clocks import as_days
from jaxgibbs.tables.encoding import encode_column
from jaxgibbs.tables.frames import Table, listing
from jaxgibbs.tables.margins import TRANSFORM_RANGES, Margin, Transform, fit_scores, fit_transform
from jaxgibbs.tables.schema import Column, Schema

_OPEN = (-np.inf, np.inf)
_EXAMPLES = {"bounds": "(0, None)", "transforms": "'log'", "censored": "(None, 5)"}


def read_margins(
    table: Table, schema: Schema, matrix: np.ndarray, options: ModelOptions
) -> tuple[dict[int, Margin], dict[int, np.ndarray], list[str]]:
    """Return margins and censoring intervals (2, n) by column of the matrix, and warnings."""
    bounds, transforms, censored = (
        _by_position(table, schema, options, name) for name in _EXAMPLES
    )
    limits = {}
    for position, pair in bounds.items():
        column = schema.columns[position]
        limits[position] = _limits(column.name, _in_days(column, pair) if column.clock else pair)
        numbers = (
            encode_column(column, table, position)
            if column.clock
            else column_numbers(table, position)
        )
        check_range(table, column.name, numbers, limits[position])
    margins, intervals, warnings = {}, {}, []
    for j, column in enumerate(schema.modelled):
        values, position = matrix[:, j], column.position
        if column.is_category:
            continue
        observed, (low, high) = values[~np.isnan(values)], limits.get(position, _OPEN)
        margin: Margin | None = None
        if position in transforms:
            if column.type == "empirical" and not isinstance(options.types, str):
                raise InputError(
                    f"Column {column.name!r} is both 'empirical' in `types` and in `transforms`, "
                    "but an empirical margin is the same after any transform. Keep one of them."
                )
            margin = fit_transform(_transform_name(column, transforms[position]), observed)
            check_margin(table, column.name, values, margin)
            low, high = max(low, margin.limits[0]), min(high, margin.limits[1])
        known = np.empty((2, 0))
        if position in censored:
            found = _intervals(table, column, values, censored[position], (low, high))
            known = found[:, ~np.isnan(found[0])]
            if known.size:
                intervals[j] = found
            else:
                warnings.append(
                    f"Column {column.name!r} is `censored`, but none of its missing cells has an "
                    "interval, so that changes nothing. Make the censored cells missing."
                )
        empirical = column.type == "empirical" and margin is None
        if empirical or (low, high) != (margin.limits if margin else _OPEN):
            smooth = not empirical or j in intervals
            margin = fit_scores(observed, (low, high), smooth, known)
        if margin is not None:
            margins[j] = margin
    return margins, intervals, warnings


def check_margin(table: Table, name: str, values: np.ndarray, margin: Margin) -> None:
    """Refuse values, fitted or new, that a margin cannot take."""
    if not isinstance(margin, Transform):
        return check_range(table, name, values, margin.limits)
    low, high = margin.limits
    outside = values < low if margin.name == "sqrt" else (values <= low) | (values >= high)
    if outside.any():
        row = int(outside.argmax())
        needs = {"log": "above 0", "sqrt": "from 0 up", "logit": "strictly between 0 and 1"}
        raise InputError(
            f"Column {name!r} holds {values[row]:g} in {table.describe_row(row)}, but "
            f"{margin.name!r} in `transforms` needs values {needs[margin.name]}. Correct it, or "
            "give the column `bounds` or the type 'empirical' instead."
        )


def check_range(table: Table, name: str, values: np.ndarray, limits: tuple[float, float]) -> None:
    if (rows := np.flatnonzero((values < limits[0]) | (values > limits[1]))).size:
        raise InputError(
            f"Column {name!r} has {rows.size} observed value(s) outside its `bounds` "
            f"({limits[0]:g}, {limits[1]:g}), the first being {values[rows[0]]:g} in "
            f"{table.describe_row(rows[0])}. Correct them, make them missing, or widen the bounds."
        )


def _by_position(
    table: Table, schema: Schema, options: ModelOptions, option: str
) -> dict[int, Any]:
    given = getattr(options, option)
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"`{option}` is {given!r}. Give a dict such as {{'dose': {_EXAMPLES[option]}}}."
        )
    found = {at: value for label, value in given.items() for at in table.positions(label, option)}
    for column in (schema.columns[position] for position in found):
        # Levels and constants are imputed as they were seen, so they keep any range by themselves.
        seen_values = column.levels or (column.value,)
        numbers = all(isinstance(level, Real) for level in seen_values) or column.type == "empty"
        if column.type not in ("continuous", "empirical") and (option == "censored" or not numbers):
            raise InputError(
                f"`{option}` names {column.name!r}, which is not a modelled column of numbers: it "
                f"is {column.type} ({column.reason}). If it has two or more different numbers, "
                "make it 'continuous' in `types`."
            )
    return found


def _pair(name: str, given: Any, option: str) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(
            f"`{option}` gives column {name!r} something other than a pair. Give (lower, upper), "
            f"with None for an open side, as in {_EXAMPLES[option]}."
        )
    return given[0], given[1]


def _in_days(column: Column, given: Any) -> tuple[float | None, ...]:
    """Bounds of dates are dates; those of times and durations may be numbers of days too."""
    assert column.clock
    pair, dated = _pair(column.name, given, "bounds"), column.clock.kind in ("date", "datetime")
    numbers = [isinstance(side, Real) for side in pair]
    with suppress(TypeError, ValueError):
        if not (dated and any(numbers)):
            return tuple(
                side if side is None or number else as_days(side, column.clock)
                for side, number in zip(pair, numbers, strict=True)
            )
    raise InputError(
        f"`bounds` gives column {column.name!r} {given!r}, but it holds a {column.clock.kind} in "
        "each row. Give two of those, such as '2024-12-31' or '08:30:00', or None for an open side."
    )


def _limits(name: str, given: Any) -> tuple[float, float]:
    pair = _pair(name, given, "bounds")
    low, high = (
        default if side is None else side for side, default in zip(pair, _OPEN, strict=True)
    )
    if not (isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high)):
        raise InputError(
            f"`bounds` gives column {name!r} {given!r}. Give two numbers, the lower one first, "
            "with None for an open side."
        )
    return float(low), float(high)


def _transform_name(column: Column, given: Any) -> str:
    if not isinstance(given, str) or given not in TRANSFORM_RANGES:
        raise InputError(
            f"`transforms` gives column {column.name!r} the unknown transform {given!r}. "
            f"Choose from {listing(TRANSFORM_RANGES)}."
        )
    return given


def _intervals(
    table: Table, column: Column, values: np.ndarray, given: Any, limits: tuple[float, float]
) -> np.ndarray:
    """Return the intervals (2, n) of censored cells, cut to `limits`, and NaN for the others."""
    pair = _pair(column.name, given, "censored")
    if column.clock:
        raise InputError(
            f"`censored` names {column.name!r}, which holds dates or times. Turn it and its "
            "intervals into numbers of days."
        )
    sides = np.stack([_side(table, column.name, *both) for both in zip(pair, _OPEN, strict=True)])
    censored = np.isnan(values) & (sides != np.array(_OPEN)[:, None]).any(axis=0)
    lower, upper = np.maximum(sides[0], limits[0]), np.minimum(sides[1], limits[1])
    at_limit = (lower == upper) & (np.isinf(lower) | np.isin(lower, limits))
    if (rows := np.flatnonzero(censored & ((lower > upper) | at_limit))).size:
        raise InputError(
            f"`censored` gives column {column.name!r} the interval ({sides[0, rows[0]]:g}, "
            f"{sides[1, rows[0]]:g}) in {table.describe_row(rows[0])}, which holds none of the "
            "values that the column can take. Give the lower end first, within any `bounds`."
        )
    censored &= (lower > limits[0]) | (upper < limits[1])
    return np.where(censored, [lower, upper], np.nan)


def _side(table: Table, name: str, given: Any, default: float) -> np.ndarray:
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        shuffled = given.index.is_unique and table.index.isin(given.index).all()
        given = given.reindex(table.index) if table.kind == "pandas" and shuffled else given
    try:
        cells = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
        side = np.broadcast_to(
            np.where(pd.isna(cells), default, cells).astype(float), table.num_rows
        )
    except (TypeError, ValueError):
        raise InputError(
            f"Each end that `censored` gives column {name!r} must be None, a number, or "
            f"{table.num_rows} numbers: one for each row, with NaN for an open side."
        ) from None
    return side
