"""Choose the model of a table from its columns and the options."""

from collections.abc import Hashable

import numpy as np

from jaxgibbs.api.finishing import unmodelled_columns
from jaxgibbs.api.problem import Problem
from jaxgibbs.api.problems import normal
from jaxgibbs.errors import InputError, warn
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Schema, Table, encode, infer_schema, table_warnings
from jaxgibbs.tables.covariates import covariate_labels

_COLUMN_OPTIONS = ("bounds", "censored", "transforms", "covariates", "cluster")


def set_up(table: Table, options: ModelOptions) -> tuple[Problem, tuple[str, ...]]:
    """Return the table's problem, and the warnings about it, which have been issued."""
    problem, warnings = _choose(table, options)
    for message in warnings:
        warn(message)
    return problem, warnings


def _choose(table: Table, options: ModelOptions) -> tuple[Problem, tuple[str, ...]]:
    """Return the problem and its warnings. A model's modules are imported only if it is used."""
    exclude, conditioned = unmodelled_columns(table, options), _conditioned(table, options)
    schema = infer_schema(table, types=options.types, exclude=exclude, conditioned=conditioned)
    if options.by is not None:
        from jaxgibbs.api.problems import grouped

        return grouped.set_up(table, schema, options, _choose)
    matrix = encode(schema, table)
    warnings = (*schema.warnings, *table_warnings(matrix, [c.name for c in schema.modelled]))
    if options.components not in (None, 1):
        from jaxgibbs.api.problems import mixture

        return mixture.set_up(table, schema, matrix, options), warnings
    continuous = all(column.type == "continuous" for column in schema.modelled)
    if continuous and all(getattr(options, name) is None for name in _COLUMN_OPTIONS):
        return normal.set_up(table, schema, matrix, options), warnings
    problem, more = _set_up_columns(table, schema, matrix, options)
    return problem, (*warnings, *more)


def _set_up_columns(
    table: Table, schema: Schema, matrix: np.ndarray, options: ModelOptions
) -> tuple[Problem, list[str]]:
    """Keep to the collapsed sampler unless some cell, or some intercept, has to be a latent."""
    from jaxgibbs.api.problems import latent, transformed
    from jaxgibbs.api.problems.coding import Coding
    from jaxgibbs.tables.clusters import fit_clustering
    from jaxgibbs.tables.covariates import fit_design
    from jaxgibbs.tables.number_options import read_margins

    margins, censored, warnings = read_margins(table, schema, matrix, options)
    clustering = codes = None
    if options.cluster is not None:
        clustering = fit_clustering(table, schema, matrix, options.cluster)
        codes = clustering.codes(table)
    design, more = fit_design(table, options.covariates, options.types, codes)
    warnings += more
    coding = Coding.fitted(schema, matrix, margins, design)
    hidden = any(c.is_category for c in schema.modelled) or any(m.tied for m in margins.values())
    if hidden or censored or clustering or (options.cells and (margins or design)):
        return latent.set_up(table, coding, matrix, censored, clustering, options), warnings
    if margins or design:
        return transformed.set_up(table, coding, matrix, options), warnings
    return normal.set_up(table, schema, matrix, options), warnings


def _conditioned(table: Table, options: ModelOptions) -> list[Hashable]:
    """Return the columns that are conditioned on, each of which may have one role only."""
    roles: dict[int, str] = {}
    given = {"covariates": covariate_labels(table, options.covariates)} | {
        name: [label] for name in ("cluster", "by") if (label := getattr(options, name)) is not None
    }
    for option, labels in given.items():
        for position in (at for label in labels for at in table.positions(label, option)):
            if roles.setdefault(position, option) != option:
                raise InputError(
                    f"Column {table.names[position]!r} is in both `{roles[position]}` and "
                    f"`{option}`. Keep it in one of them."
                )
    return [label for labels in given.values() for label in labels]
