"""Bayes' rule for any likelihood and kind of prior, and comparisons between the results."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import Distribution
from scipy.special import logsumexp, softmax

from jaxgibbs.analysis.conjugate import _checks, _intervals
from jaxgibbs.analysis.conjugate._distributions import (
    MIXTURES,
    Compound,
    check_single,
    in_float64,
    mixture,
    split_mixture,
)
from jaxgibbs.analysis.conjugate._intervals import (
    Kind,
    cdf_and_quantile,
    check_scalar,
    moments,
)
from jaxgibbs.analysis.conjugate._quadrature import as_tabulated, support_limits, tabulate_product
from jaxgibbs.errors import InputError


class Scalar(NamedTuple):
    """What quadrature needs to know of a likelihood with one parameter."""

    name: str
    limits: tuple[float, float]
    peak: float  # at or near the maximum-likelihood estimate
    log_likelihood: Callable[[Any], Any]  # parameter -> log p(data | parameter)
    given: Callable[[Any, Any], Distribution]  # parameter, size -> law of new data


class Likelihood(NamedTuple):
    """A model with its data."""

    data: np.ndarray
    family: type  # of the conjugate prior
    conjugate: Callable[[Any], tuple[Distribution, float]]  # prior -> posterior, log p(data)
    predictive: Callable[[Any, Any], Distribution]  # member of the family, size -> new data
    jeffreys: Callable[[], "Distribution | Improper"]
    check_size: Callable[[str, Any], float]
    scalar: Scalar | None = None
    marginals: Callable[[Any], dict[str, Distribution]] | None = None  # if scalar is None


class Improper(NamedTuple):
    """Stands for an improper prior, of which only the posterior is a distribution."""

    posterior: Distribution


@dataclass(frozen=True, eq=False, repr=False)
class Update:
    """A prior, the posterior that the data turn it into, and log p(data).

    The prior and the marginal likelihood are None if the prior is improper.
    """

    prior: Distribution | None
    posterior: Distribution
    log_marginal_likelihood: float | None
    _likelihood: Likelihood = field(kw_only=True)

    @property
    def data(self) -> Any:
        """The data as the model read them."""
        return self._likelihood.data

    @property
    def marginals(self) -> dict[str, Distribution]:
        """The posterior of each parameter alone, by name."""
        return _marginals(self._likelihood, self.posterior)

    def predictive(self, size: float = 1) -> Distribution:
        """Return the law of new data: `size` trials, that exposure, or the mean of that many."""
        return self._predict(self.posterior, size)

    def prior_predictive(self, size: float = 1) -> Distribution:
        """Return the law of new data under the prior alone."""
        if self.prior is None:
            raise InputError("An improper prior predicts nothing. Give a proper one.")
        return self._predict(self.prior, size)

    def summary(self, prob: float = 0.95, interval: Kind = "eti") -> pd.DataFrame:
        """Return each parameter's posterior mean, sd, median and interval."""
        rows = {
            name: (
                *moments(law),
                float(cdf_and_quantile(law)[1](0.5)),
                *_intervals.interval(law, prob, interval),
            )
            for name, law in self.marginals.items()
        }
        columns = ["mean", "sd", "median", "low", "high"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")

    def __repr__(self) -> str:
        return (
            f"Update(posterior={type(self.posterior).__name__}, "
            f"log_marginal_likelihood={self.log_marginal_likelihood})"
        )

    def _predict(self, belief: Distribution, size: float) -> Distribution:
        return _predictive(self._likelihood, belief, self._likelihood.check_size("size", size))


def update(likelihood: Likelihood, prior: Distribution | None) -> Update:
    """Apply Bayes' rule; None stands for Jeffreys' prior."""
    chosen = likelihood.jeffreys() if prior is None else prior
    if isinstance(chosen, Improper):
        return Update(None, chosen.posterior, None, _likelihood=likelihood)
    posterior, log_evidence = _posterior(likelihood, chosen)
    if log_evidence == -np.inf:
        raise InputError("The data are impossible under this prior. Give one that allows them.")
    if isinstance(chosen, dist.ImproperUniform):
        return Update(None, posterior, None, _likelihood=likelihood)
    return Update(chosen, posterior, float(log_evidence), _likelihood=likelihood)


def _posterior(likelihood: Likelihood, prior: Distribution) -> tuple[Distribution, float]:
    check_single("The prior", prior)
    if isinstance(prior, likelihood.family):
        return likelihood.conjugate(prior)
    if isinstance(prior, MIXTURES):
        return _mixture_posterior(likelihood, *split_mixture(prior))
    scalar = _scalar_for(likelihood, prior)
    if isinstance(prior, dist.Delta):
        return prior, float(scalar.log_likelihood(float(prior.v)))
    return tabulate_product("The posterior", prior, scalar.log_likelihood, [scalar.peak])


def _mixture_posterior(
    likelihood: Likelihood, priors: list[Distribution], weights: np.ndarray
) -> tuple[Distribution, float]:
    """Update each component, and multiply its weight by its marginal likelihood."""
    if any(isinstance(prior, dist.ImproperUniform) for prior in priors):
        raise InputError("An improper prior has no weight in a mixture. Give proper components.")
    posteriors, evidence = zip(*(_posterior(likelihood, prior) for prior in priors), strict=True)
    with np.errstate(divide="ignore"):
        log_joint = np.log(weights) + evidence
    log_total = float(logsumexp(log_joint))
    return mixture(posteriors, softmax(log_joint) if log_total > -np.inf else weights), log_total


def _scalar_for(likelihood: Likelihood, prior: Any) -> Scalar:
    """Check that a prior outside the conjugate family can be integrated."""
    name, scalar = type(prior).__name__, likelihood.scalar
    if scalar is None or prior.event_shape or prior.is_discrete:
        other = "" if scalar is None else ", any continuous one-dimensional distribution"
        raise InputError(
            f"A {name} prior does not fit this model. Give a {likelihood.family.__name__}{other}, "
            "or a mixture of those."
        )
    low, high = (float(prior.v),) * 2 if isinstance(prior, dist.Delta) else support_limits(prior)
    if low < scalar.limits[0] or high > scalar.limits[1]:
        raise InputError(
            f"The {name} prior covers ({low:g}, {high:g}), but {scalar.name} lies in "
            f"{scalar.limits}. Truncate the prior to that range."
        )
    return scalar


def _predictive(likelihood: Likelihood, belief: Any, size: float) -> Distribution:
    if isinstance(belief, likelihood.family):
        return likelihood.predictive(belief, size)
    if isinstance(belief, MIXTURES):
        components, weights = split_mixture(belief)
        return mixture([_predictive(likelihood, part, size) for part in components], weights)
    given = _scalar_for(likelihood, belief).given
    if isinstance(belief, dist.Delta):
        return given(belief.v, size)
    return Compound(as_tabulated(belief), lambda theta: given(theta, size))


def _marginals(likelihood: Any, belief: Distribution) -> dict[str, Distribution]:
    if likelihood.scalar is not None:
        return {likelihood.scalar.name: belief}
    if not isinstance(belief, MIXTURES):
        return likelihood.marginals(belief)
    components, weights = split_mixture(belief)
    parts = [_marginals(likelihood, component) for component in components]
    return {name: mixture([part[name] for part in parts], weights) for name in parts[0]}


def bayes_factor(first: Update, second: Update, *, log: bool = False) -> float:
    """Return p(data | first) / p(data | second), or its log."""
    _check_same_data([first, second])
    if first.log_marginal_likelihood is None or second.log_marginal_likelihood is None:
        raise InputError("An improper prior has no marginal likelihood. Give proper priors.")
    log_factor = first.log_marginal_likelihood - second.log_marginal_likelihood
    with np.errstate(over="ignore"):
        return log_factor if log else float(np.exp(log_factor))


def compare(
    updates: Mapping[str, Update], prob: float = 0.95, interval: Kind = "eti"
) -> pd.DataFrame:
    """Set the posteriors of the same data under several named priors side by side.

    `bayes_factor` is against the prior that the data favour most; it is NaN for improper priors.
    """
    if not isinstance(updates, Mapping) or not updates:
        raise InputError("Give a dict from each prior's name to its result.")
    _check_same_data(list(updates.values()))
    tables = {
        name: result.summary(prob, interval).assign(
            log_marginal_likelihood=np.float64(result.log_marginal_likelihood)
        )
        for name, result in updates.items()
    }
    table = pd.concat(tables, names=["prior"])
    evidence = table["log_marginal_likelihood"]
    return table.assign(bayes_factor=np.exp(evidence - evidence.max()))


def _check_same_data(updates: list[Update]) -> None:
    if not all(isinstance(result, Update) for result in updates):
        raise InputError("Give results of the model functions, such as conjugate.binomial(...).")
    if not all(np.array_equal(updates[0].data, other.data) for other in updates):
        raise InputError("These results rest on different data. Compare priors on the same data.")


def difference(
    first: Update | Distribution,
    second: Update | Distribution,
    num_samples: int = 100_000,
    seed: int | None = None,
) -> np.ndarray:
    """Return draws of first - second, for two independent one-dimensional posteriors."""
    shape = (_checks.whole("num_samples", num_samples),)
    keys = jax.random.split(jax.random.key(secrets.randbits(31) if seed is None else seed))

    def draw(key: jax.Array, source: Update | Distribution) -> np.ndarray:
        distribution = source.posterior if isinstance(source, Update) else source
        check_scalar("The posterior", distribution)
        return in_float64(lambda d: d.sample(key, shape), distribution)

    return draw(keys[0], first) - draw(keys[1], second)
