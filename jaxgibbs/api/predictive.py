"""New rows from a model, each under its own draw of the parameters."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxgibbs.api.problems.completion import Noise
from jaxgibbs.api.problems.normal import NormalProblem
from jaxgibbs.api.questions import kept
from jaxgibbs.engine.compiling import numerics
from jaxgibbs.engine.devices import place_on_one
from jaxgibbs.engine.model import key_words
from jaxgibbs.errors import InputError
from jaxgibbs.kernels.densities import draw_prior
from jaxgibbs.tables import Schema, as_table

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit

_BATCH_VALUES = 2**22
_draw_priors = jax.jit(jax.vmap(draw_prior, (0, None)))


def posterior_predictive(fit: "Fit", size: int, seed: int) -> pd.DataFrame:
    schema, rng = _schema(fit), np.random.default_rng(seed)
    draws = {name: kept(fit, name, "Predictive draws") for name in _parameters(fit)}
    # Every draw is used once before any is used twice.
    order = np.resize(rng.permutation(fit.num_chains * fit.num_samples), size)
    chain, draw = np.divmod(order, fit.num_samples)
    if _is_plain(fit):
        step = max(_BATCH_VALUES // len(fit.columns) ** 2, 1)
        places = ((chain[i : i + step], draw[i : i + step]) for i in range(0, size, step))
        rows = [_normal_rows(draws["theta"][at], draws["Sigma"][at], rng) for at in places]
        return _frame(schema, np.concatenate(rows))
    blank = fit._problem.rows_of(
        _blank_row(schema), np.arange(1), place_on_one(fit._options.device)
    )
    rows = [
        fit._problem.complete(
            {name: x[place] for name, x in draws.items()}, blank, Noise(seed, number)
        )
        for number, place in enumerate(zip(chain, draw, strict=True))
    ]
    return _frame(schema, np.stack(rows))


def prior_predictive(fit: "Fit", size: int, seed: int) -> pd.DataFrame:
    problem: Any = fit._problem
    if not _is_plain(fit):
        raise InputError(
            "Prior predictive draws need the plain multivariate normal model, and this is a "
            f"{problem.description}. Fit the columns of numbers alone, with no column options."
        )
    prior = problem.prior
    if not (prior.precision.any() or prior.kappa):
        raise InputError(
            f"The {problem.prior_name} prior is improper, so nothing can be drawn from it. Use the "
            "default prior, SemiConjugate or NormalInverseWishart."
        )
    words, rng, rows = jax.numpy.asarray(key_words(seed, size)), np.random.default_rng(seed), []
    step = max(_BATCH_VALUES // prior.scale.size, 1)
    with numerics():
        for start in range(0, size, step):
            keys = jax.random.wrap_key_data(words[start : start + step], impl="threefry2x32")
            theta, Sigma, _ = map(np.asarray, _draw_priors(keys, prior))
            rows.append(_normal_rows(theta, Sigma, rng))
    return _frame(problem.schema, problem.units.center + problem.units.scale * np.concatenate(rows))


def _is_plain(fit: "Fit") -> bool:
    return type(fit._problem) is NormalProblem and _parameters(fit) == ["theta", "Sigma"]


def _parameters(fit: "Fit") -> list[str]:
    recorded = {*fit._run.draws, *fit._run.moments} - {"cells"}
    return [name for name in fit._problem.axes if name in recorded]


def _schema(fit: "Fit") -> Schema:
    schema = fit._problem.schema
    if schema is None:
        raise InputError(
            f"Predictive rows need a model of a whole table, and this is a "
            f"{fit._problem.description}. Simulate from `fit.draws`."
        )
    if given := [column.name for column in schema.columns if column.type == "conditioned"]:
        raise InputError(
            f"This model is conditional on {given}, so it cannot make up whole rows. Give rows "
            "with those columns filled and the others empty to fit.impute(data=rows)."
        )
    return schema


def _blank_row(schema: Schema) -> Any:
    row = np.full((1, len(schema.columns)), np.nan)
    names = [column.name for column in schema.columns]
    return as_table(pd.DataFrame(row, columns=names) if schema.labelled else row)


def _normal_rows(theta: np.ndarray, Sigma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # Eigenvalues of the correlations cope with any units, and with a nearly singular prior draw.
    sd = np.sqrt(np.einsum("nii->ni", Sigma))
    values, vectors = np.linalg.eigh(Sigma / sd[:, :, None] / sd[:, None, :])
    noise = np.sqrt(np.maximum(values, 0)) * rng.standard_normal(theta.shape)
    return theta + sd * np.einsum("nij,nj->ni", vectors, noise)


def _frame(schema: Schema, matrix: np.ndarray) -> pd.DataFrame:
    columns = [
        pd.Series(column.levels).take(values.astype(int)).array if column.is_category else values
        for column, values in zip(schema.modelled, matrix.T, strict=True)
    ]
    names = [column.name for column in schema.modelled]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
