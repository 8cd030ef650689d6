"""The likelihoods, each with its conjugate update, marginal likelihood and predictive."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy.special import betaln, gammaln, xlog1py, xlogy

from jaxgibbs.analysis.conjugate import _checks
from jaxgibbs.analysis.conjugate._distributions import NormalGamma
from jaxgibbs.analysis.conjugate._update import Improper, Likelihood, Scalar, Update, update
from jaxgibbs.errors import InputError

_LOG_2PI = np.log(2 * np.pi)


def binomial(
    successes: ArrayLike, trials: ArrayLike = 1, prior: Distribution | None = None
) -> Update:
    """Update a proportion `p`, given successes ~ Binomial(trials, p).

    Beta(a, b) becomes Beta(a + successes, b + failures). Jeffreys' prior is Beta(1/2, 1/2).
    """
    y, n = _checks.counts_and_sizes("successes", successes, "trials", trials)
    if (over := np.flatnonzero(y > _checks.counts("trials", n))).size:
        raise InputError(
            f"{y[over[0]]:g} successes cannot come from {n[over[0]]:g} trial(s). Check `trials`."
        )
    hits, misses = y.sum(), (n - y).sum()
    constant = np.sum(gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1))

    def shapes(beta: dist.Beta) -> tuple[float, float]:
        return float(beta.concentration1), float(beta.concentration0)

    def conjugate(beta: dist.Beta) -> tuple[Distribution, float]:
        a, b = shapes(beta)
        log_evidence = constant + betaln(a + hits, b + misses) - betaln(a, b)
        return dist.Beta(a + hits, b + misses), log_evidence

    likelihood = Likelihood(
        data=np.stack([y, n - y]),
        family=dist.Beta,
        conjugate=conjugate,
        predictive=lambda beta, size: dist.BetaBinomial(*shapes(beta), size),
        jeffreys=lambda: dist.Beta(0.5, 0.5),
        check_size=_checks.whole,
        scalar=Scalar(
            name="p",
            limits=(0, 1),
            peak=hits / max(hits + misses, 1),
            log_likelihood=lambda p: constant + xlogy(hits, p) + xlog1py(misses, -p),
            given=lambda p, size: dist.BinomialProbs(p, size),
        ),
    )
    return update(likelihood, prior)


def poisson(
    counts: ArrayLike, exposure: ArrayLike = 1, prior: Distribution | None = None
) -> Update:
    """Update a `rate`, given counts ~ Poisson(rate x exposure).

    Gamma(a, b) becomes Gamma(a + counts, b + exposure). Jeffreys' prior, rate^-1/2, is improper.
    """
    y, t = _checks.counts_and_sizes("counts", counts, "exposure", exposure)
    if (t <= 0).any():
        raise InputError(f"exposure holds {t.min():g}. Give positive numbers.")
    events, time = y.sum(), t.sum()
    constant = np.sum(xlogy(y, t) - gammaln(y + 1))

    def conjugate(gamma: dist.Gamma) -> tuple[Distribution, float]:
        a, b = float(gamma.concentration), float(gamma.rate)
        log_evidence = constant + _log_gamma_ratio(a, b, a + events, b + time)
        return dist.Gamma(a + events, b + time), log_evidence

    def jeffreys() -> Improper:
        _require(y.size > 0, "one observed count")
        return Improper(dist.Gamma(events + 0.5, time))

    likelihood = Likelihood(
        data=y,
        family=dist.Gamma,
        conjugate=conjugate,
        predictive=lambda gamma, size: dist.GammaPoisson(gamma.concentration, gamma.rate / size),
        jeffreys=jeffreys,
        check_size=_checks.positive,
        scalar=Scalar(
            name="rate",
            limits=(0, np.inf),
            peak=events / (time or 1),
            log_likelihood=lambda rate: constant + xlogy(events, rate) - time * rate,
            given=lambda rate, size: dist.Poisson(rate * size),
        ),
    )
    return update(likelihood, prior)


def multinomial(counts: ArrayLike, prior: Distribution | None = None) -> Update:
    """Update the shares `p[k]` of K categories, given their counts (K,), or several rows of them.

    Dirichlet(a) becomes Dirichlet(a + counts). Jeffreys' prior is Dirichlet(1/2, ..., 1/2).
    """
    y = np.atleast_2d(_checks.numbers("counts", counts))
    if y.ndim > 2 or y.shape[1] < 2:
        raise InputError(f"counts has shape {np.shape(counts)}. Give two or more categories.")
    totals = _checks.counts("counts", y).sum(axis=0)
    constant = gammaln(y.sum(axis=1) + 1).sum() - gammaln(y + 1).sum()

    def conjugate(dirichlet: dist.Dirichlet) -> tuple[Distribution, float]:
        a = np.asarray(dirichlet.concentration, dtype=np.float64)
        if a.size != totals.size:
            raise InputError(
                f"The prior has {a.size} categories, but counts has {totals.size}. "
                "Give a count for each, zeros included."
            )
        return dist.Dirichlet(a + totals), constant + _log_beta(a + totals) - _log_beta(a)

    def marginals(dirichlet: dist.Dirichlet) -> dict[str, Distribution]:
        a = np.asarray(dirichlet.concentration)
        return {f"p[{k}]": dist.Beta(share, a.sum() - share) for k, share in enumerate(a)}

    likelihood = Likelihood(
        data=y.T,
        family=dist.Dirichlet,
        conjugate=conjugate,
        predictive=lambda belief, size: dist.DirichletMultinomial(belief.concentration, size),
        jeffreys=lambda: dist.Dirichlet(np.full(totals.size, 0.5)),
        check_size=_checks.whole,
        marginals=marginals,
    )
    return update(likelihood, prior)


def normal_mean(y: ArrayLike, sigma: float, prior: Distribution | None = None) -> Update:
    """Update the mean `theta` of y ~ N(theta, sigma^2), where sigma is known.

    Under a Normal prior, precisions add. Jeffreys' prior is flat, and improper.
    """
    values, n, center, scatter = _normal_statistics(y)
    variance = _checks.positive("sigma", sigma) ** 2

    def log_likelihood(theta: Any) -> Any:
        return _normal_log_likelihood(n, scatter + n * (center - theta) ** 2, variance)

    def conjugate(belief: dist.Normal) -> tuple[Distribution, float]:
        loc, scale = float(belief.loc), float(belief.scale)
        gain = 1 + n * scale**2 / variance  # posterior precision over prior precision
        squares = scatter + n * (center - loc) ** 2 / gain
        log_evidence = _normal_log_likelihood(n, squares, variance) - np.log(gain) / 2
        return dist.Normal(center + (loc - center) / gain, scale / gain**0.5), log_evidence

    def jeffreys() -> Improper:
        _require(n > 0, "one observed value")
        return Improper(dist.Normal(center, (variance / n) ** 0.5))

    likelihood = Likelihood(
        data=values,
        family=dist.Normal,
        conjugate=conjugate,
        predictive=lambda d, size: dist.Normal(d.loc, (d.scale**2 + variance / size) ** 0.5),
        jeffreys=jeffreys,
        check_size=_checks.whole,
        scalar=Scalar(
            name="theta",
            limits=(-np.inf, np.inf),
            peak=center,
            log_likelihood=log_likelihood,
            given=lambda theta, size: dist.Normal(theta, (variance / size) ** 0.5),
        ),
    )
    return update(likelihood, prior)


def normal_variance(y: ArrayLike, mean: float, prior: Distribution | None = None) -> Update:
    """Update the `variance` of y ~ N(mean, variance), where the mean is known.

    InverseGamma(a, b), which is Gamma(a, b) on the precision, becomes
    InverseGamma(a + n / 2, b + sum (y - mean)^2 / 2). Jeffreys' prior, 1 / variance, is improper.
    """
    values, n, center, scatter = _normal_statistics(y)
    mean = _checks.number("mean", mean)
    squares = scatter + n * (center - mean) ** 2

    def conjugate(belief: dist.InverseGamma) -> tuple[Distribution, float]:
        a, b = float(belief.concentration), float(belief.rate)
        log_evidence = _log_gamma_ratio(a, b, a + n / 2, b + squares / 2) - n * _LOG_2PI / 2
        return dist.InverseGamma(a + n / 2, b + squares / 2), log_evidence

    def predictive(belief: dist.InverseGamma, size: int) -> Distribution:
        a, b = float(belief.concentration), float(belief.rate)
        return dist.StudentT(2 * a, mean, (b / a / size) ** 0.5)

    def jeffreys() -> Improper:
        _require(bool((values != mean).any()), "one value that differs from the mean")
        return Improper(dist.InverseGamma(n / 2, squares / 2))

    likelihood = Likelihood(
        data=values,
        family=dist.InverseGamma,
        conjugate=conjugate,
        predictive=predictive,
        jeffreys=jeffreys,
        check_size=_checks.whole,
        scalar=Scalar(
            name="variance",
            limits=(0, np.inf),
            peak=squares / max(n, 1),
            log_likelihood=lambda variance: _normal_log_likelihood(n, squares, variance),
            given=lambda variance, size: dist.Normal(mean, (variance / size) ** 0.5),
        ),
    )
    return update(likelihood, prior)


def normal(y: ArrayLike, prior: Distribution | None = None) -> Update:
    """Update both `theta` and `variance` of y ~ N(theta, variance), under a NormalGamma prior.

    Jeffreys' prior is the improper 1 / variance, under which theta's interval is Student's.
    """
    values, n, center, scatter = _normal_statistics(y)

    def conjugate(d: NormalGamma) -> tuple[Distribution, float]:
        kappa, nu, before = d.kappa + n, d.nu + n, d.nu * d.sigma**2
        after = before + scatter + d.kappa * n / kappa * (center - d.mu) ** 2
        log_evidence = _log_gamma_ratio(d.nu / 2, before / 2, nu / 2, after / 2)
        log_evidence += (np.log(d.kappa / kappa) - n * _LOG_2PI) / 2
        mu = d.mu + n / kappa * (center - d.mu)
        return NormalGamma(mu, kappa, nu, (after / nu) ** 0.5), log_evidence

    def predictive(d: NormalGamma, size: int) -> Distribution:
        return dist.StudentT(d.nu, d.mu, d.sigma * (1 / d.kappa + 1 / size) ** 0.5)

    def marginals(d: NormalGamma) -> dict[str, Distribution]:
        return {"theta": d.theta, "variance": dist.InverseGamma(d.nu / 2, d.nu * d.sigma**2 / 2)}

    def jeffreys() -> Improper:
        _require(np.unique(values).size > 1, "two distinct values")
        return Improper(NormalGamma(center, n, n - 1, (scatter / (n - 1)) ** 0.5))

    likelihood = Likelihood(
        values, NormalGamma, conjugate, predictive, jeffreys, _checks.whole, marginals=marginals
    )
    return update(likelihood, prior)


def _normal_statistics(y: ArrayLike) -> tuple[np.ndarray, int, float, float]:
    """Return the observed values, their number, their mean and their scatter about it."""
    values = _checks.observations("y", y)
    values = values[~np.isnan(values)]
    center = float(values.mean()) if values.size else 0.0
    return values, values.size, center, float(np.sum((values - center) ** 2))


def _normal_log_likelihood(n: int, squares: Any, variance: Any) -> Any:
    return -(n * (_LOG_2PI + np.log(variance)) + squares / variance) / 2


def _log_gamma_ratio(shape: float, rate: float, new_shape: float, new_rate: float) -> float:
    """Return the log of the new gamma kernel's integral over the old one's."""
    return gammaln(new_shape) - gammaln(shape) + shape * np.log(rate) - new_shape * np.log(new_rate)


def _log_beta(a: np.ndarray) -> float:
    return gammaln(a).sum() - gammaln(a.sum())


def _require(condition: bool, needed: str) -> None:
    if not condition:
        raise InputError(
            f"The posterior under Jeffreys' prior is improper without at least {needed}. "
            "Give a proper prior."
        )
