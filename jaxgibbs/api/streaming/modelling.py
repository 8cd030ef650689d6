"""Set up the normal model of a streamed table: the problem that an in-memory run would have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from jaxgibbs import priors
from jaxgibbs.api.finishing import unmodelled_columns
from jaxgibbs.api.problem import Problem
from jaxgibbs.api.problems.coding import Coding
from jaxgibbs.api.problems.normal import NormalProblem, choose_overrelaxation, prior_name
from jaxgibbs.api.problems.transformed import TransformedProblem, slope_sd
from jaxgibbs.api.streaming.first_pass import Surveyed
from jaxgibbs.api.streaming.refusals import check_columns, check_no_tied_zeros
from jaxgibbs.api.streaming.survey import Planned
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.merging import merge, stand_in_rows, standardised_plan
from jaxgibbs.tables import Schema, column_numbers, encode, infer_schema, table_warnings
from jaxgibbs.tables.large.excerpt import SomeRows
from jaxgibbs.tables.large.sources import Reader, as_numbers
from jaxgibbs.tables.margins import TRANSFORM_RANGES
from jaxgibbs.tables.number_options import read_margins

_STAND_IN_ROWS_A_COLUMN = 6  # more than `table_warnings` needs to call a column well observed
_STAND_IN_CELLS = 2_000_000
_FILLER = "\0"


def choose_columns(
    options: ModelOptions, rows: SomeRows, reader: Reader, whole: bool
) -> tuple[Planned, list[str]]:
    """The first pass's `Choice`. Any column of numbers may turn out to be modelled."""
    numeric = {
        name
        for name, column in zip(rows.names, rows.data.columns, strict=True)
        if as_numbers(column[:0]) is not None
    }
    if whole:
        schema = _infer(rows, reader, options)
        check_columns(schema.modelled)
    else:  # a head may have nothing to model, and a third value may follow two
        schema = _infer(rows.with_column(_FILLER, pa.array(np.arange(3) / 2)), reader, options)
        check_columns([c for c in schema.modelled if c.name not in numeric and c.is_category])
    columns = [column for column in schema.columns if column.name != _FILLER]
    transforms = _transforms(rows, options)
    for position, how in transforms.items() if whole else ():
        if schema.columns[position].is_modelled:
            check_no_tied_zeros(rows.names[position], how, column_numbers(rows, position))
    wanted = {
        column.name: transforms.get(column.position)
        for column in columns
        if column.type == "continuous" or (column.name in numeric and column.reason != "excluded")
    }
    return wanted, [column.name for column in columns if column.is_modelled]


def set_up(surveyed: Surveyed, options: ModelOptions) -> tuple[Problem, tuple[str, ...]]:
    """Return the problem, and the warnings about it, which are yet to be issued."""
    survey, schema = surveyed.survey, _infer(surveyed.excerpt, surveyed.table.reader, options)
    counted = zip(schema.columns, np.asarray(survey.missing).tolist(), strict=True)
    columns = tuple(replace(column, num_missing=count) for column, count in counted)
    schema = replace(schema, columns=columns, num_rows=survey.num_rows)
    names = [column.name for column in schema.modelled]
    matrix = encode(schema, surveyed.excerpt)
    margins = read_margins(surveyed.excerpt, schema, matrix, options)[0]
    coding = Coding.fitted(schema, matrix, margins, None)  # which refuses extreme scales
    whole = merge(survey.reductions)
    plan, units = standardised_plan(whole, [list(surveyed.planned).index(name) for name in names])
    observed = np.array([schema.num_rows - column.num_missing for column in schema.modelled])
    prior = priors.canonical(
        options.prior, *units, plan.num_rows, observed, names, int(plan.counts[0])
    )
    amount = choose_overrelaxation(plan, options.overrelaxation)
    plain = NormalProblem(schema, units, prior, prior_name(options.prior), plan, amount)
    coding, slopes = replace(coding, units=units), slope_sd(options.prior) ** -2.0
    problem: Problem = TransformedProblem(coding, plain, slopes) if margins else plain
    stand_ins = stand_in_rows(plan, _rows_a_pattern(len(plan.counts), names))
    return problem, (*schema.warnings, *table_warnings(stand_ins, names))


def _infer(rows: SomeRows, reader: Reader, options: ModelOptions) -> Schema:
    exclude = [*unmodelled_columns(rows, options), *reader.carried]
    return infer_schema(rows, types=options.types, exclude=exclude)


def _transforms(rows: SomeRows, options: ModelOptions) -> dict[int, str]:
    """Return the known transforms by position; `read_margins` refuses any other."""
    given = options.transforms if isinstance(options.transforms, Mapping) else {}
    return {
        position: name
        for label, name in given.items()
        for position in rows.positions(label, "transforms")
        if isinstance(name, str) and name in TRANSFORM_RANGES
    }


def _rows_a_pattern(patterns: int, names: Sequence[str]) -> int:
    p = len(names)
    return max(min(_STAND_IN_ROWS_A_COLUMN * p, _STAND_IN_CELLS // (patterns * p)), p + 6)
