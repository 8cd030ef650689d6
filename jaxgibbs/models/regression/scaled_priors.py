"""Map a regression's priors onto the well-conditioned coordinates that its sampler uses."""

from typing import Any

import numpy as np

from jaxgibbs import priors
from jaxgibbs.errors import InputError
from jaxgibbs.models.regression.linear import Conjugate, features
from jaxgibbs.models.regression.sweep import Scales
from jaxgibbs.models.regression.terms import Terms
from jaxgibbs.phrases import listing
from jaxgibbs.priors.regression import Penalty, as_penalty

_DEPENDENT = 1e-11  # the share of a term's length, left by the earlier ones, that counts as none
_LEAST_VARIANCE = 1e-13  # of the residuals, as a share of the outcome's: keeps an exact fit proper
_KAPPA = 0.01
_RIDGE = "or give a ridge prior, such as priors.NormalInverseGamma(0, 1, 1, 1)"


def outcome_prior(
    prior: Any, terms: Terms, rows: np.ndarray
) -> tuple[Conjugate, np.ndarray, Scales]:
    """Return the prior of gamma and sigma, and the model's `mapping` and `scales`.

    gamma is beta less a rough fit, in a basis that makes the design about orthonormal, so the
    sweeps lose no digits to the data's units or to collinear terms.
    """
    rows, (center, scale), q = rows[~np.isnan(rows[:, -1])], terms.units, len(terms.names)
    penalty = _reference(terms, rows) if prior is None else as_penalty(prior, list(terms.names))
    filled, gaps = rows.copy(), np.isnan(rows)
    filled[gaps] = np.random.default_rng(0).standard_normal(gaps.sum())
    half = _triangle(np.vstack([features(filled.T, terms.factors), filled[:, -1]]).T)
    design = np.vstack([half[:, :-1] @ terms.expansion, penalty.root])
    outcome = np.concatenate(
        [center[-1] * half[:, 0] + scale[-1] * half[:, -1], penalty.root @ penalty.mean]
    )
    triangle = _triangle(np.column_stack([design, outcome]))[:q]
    if (lost := np.abs(np.diag(triangle)) <= _DEPENDENT * np.linalg.norm(design, axis=0)).any():
        raise InputError(
            f"The term(s) {listing(np.array(terms.names)[lost].tolist())} are constant or repeat "
            "earlier ones in the rows that have an outcome, so they have no estimate. Remove "
            f"them, centre columns that lie far from zero, {_RIDGE}."
        )
    inverse = np.linalg.inv(triangle[:, :q])
    origin, basis = inverse @ triangle[:, q], inverse * np.sqrt(len(rows))

    mapping = np.zeros((len(terms.factors) + 1, q + 1))
    mapping[:-1, :q], mapping[-1, q] = terms.expansion @ basis, 1
    mapping[:-1, q] = -terms.expansion @ origin
    mapping[0, q] += center[-1]
    mapping[:-1, q] /= scale[-1]
    pseudo_rows = penalty.root @ np.column_stack([basis, (penalty.mean - origin) / scale[-1]])
    gram = pseudo_rows.T @ pseudo_rows
    gram[q, q] += penalty.squares / scale[-1] ** 2
    units = np.array(scale[-1]), center[:-1], scale[:-1], terms.weight_scales
    return Conjugate(gram, penalty.df), mapping, Scales(origin, basis * scale[-1], *units)


def _triangle(rows: np.ndarray) -> np.ndarray:
    """Return R with R'R = rows'rows, without forming that product."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _reference(terms: Terms, rows: np.ndarray) -> Penalty:
    """Flat in beta and log sigma, which on complete data gives least squares' own intervals.

    If a plane can pass through all the complete rows, that is improper at sigma = 0, and the
    prior is flat in sigma instead.
    """
    q = len(terms.names)
    if len(rows) < q + 4:
        raise InputError(
            f"The formula has {q} terms, but only {len(rows)} rows have the outcome "
            f"{terms.inputs.modelled[-1]!r}; the default prior needs {q + 4}. Use fewer terms, "
            f"{_RIDGE}."
        )
    df = -q if np.count_nonzero(~np.isnan(rows).any(axis=1)) > q else -q - 1
    floor = _LEAST_VARIANCE * len(rows) * terms.units.scale[-1] ** 2
    return Penalty(np.zeros(q), np.zeros((q, q)), float(df), floor)


def covariate_prior(prior: Any, terms: Terms, rows: np.ndarray) -> Conjugate:
    """Return the normal-inverse-Wishart prior of the standardised covariates given the weights."""
    r, names, n = terms.num_fixed, terms.inputs.modelled[:-1], len(rows)
    p, units = len(names), [part[:-1] for part in terms.units]
    if prior is None:
        # A scale that shrinks as rows grow steadies thin tables, and spares close correlations.
        mean, kappa, df, scale = np.zeros(p), _KAPPA, float(p), np.eye(p) * p / n
    elif isinstance(prior, priors.NormalInverseWishart):
        known = priors.canonical(prior, units[0], units[1], n, np.full(p, n), names)
        mean, kappa, df, scale = known.mean, known.kappa, known.df, known.scale
    else:
        raise InputError(
            f"`covariate_prior` is {prior!r}. Give None for the default, or a "
            f"jaxgibbs.priors.NormalInverseWishart for the columns {listing(names)}."
        )
    centre = np.concatenate([[1], np.zeros(r - 1), mean])
    gram = kappa * np.outer(centre, centre)
    gram[1:r, 1:r] += np.eye(r - 1) * r**2 / n  # likewise: firm only if rows are few for r
    gram[r:, r:] += scale
    return Conjugate(gram, df)
