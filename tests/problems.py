"""Reach the models behind the public calls."""

import numpy as np

from jaxgibbs.engine.devices import place_on_one
from jaxgibbs.models.families import set_up
from jaxgibbs.options import ModelOptions
from jaxgibbs.spec.resolving import resolve
from jaxgibbs.strategy import ACCELERATOR
from jaxgibbs.tables import as_table, encoding


def spec_of(data, **options):
    return resolve(as_table(data), ModelOptions(**options))


def problem_of(data, **options):
    return set_up(spec_of(data, **options))


def rows_for(fit, data):
    """Return a fit's problem, and new rows for it to complete."""
    problem = fit._posterior.problem
    return problem, problem.rows_of(as_table(data), np.arange(len(data)), place_on_one(None))


def as_on_a_gpu(chains):
    """Return a placement on the CPU that shapes its work as a GPU's would."""
    return place_on_one("cpu", chains)._replace(strategy=ACCELERATOR)


def decode(schema, table, matrix, keep_missing=None):
    """Fill a table's gaps from a whole matrix."""
    places = encoding.GapPlaces(encoding.encode(schema, table))
    kept = None if keep_missing is None else encoding.cell_mask(table, keep_missing)
    return encoding.decode(schema, table, places, places.of(matrix), kept)
