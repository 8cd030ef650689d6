import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

from jaxgibbs.analysis import conjugate
from jaxgibbs.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
approx = pytest.approx

WINGS = np.array([1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08])
COUNTS, EXPOSURE = np.array([3, 0, 7]), np.array([1.0, 0.5, 2.0])
ANNA = dist.Beta(4.8, 19.2)

# Each model: its update, a conjugate prior, and SciPy's prior, likelihood and law of 4 new units.
MODELS = {
    "binomial": (
        lambda prior: conjugate.binomial([6, 20], [30, 70], prior),
        ANNA,
        stats.beta(4.8, 19.2),
        lambda p: stats.binom.pmf([6, 20], [30, 70], p),
        lambda p: stats.binom.pmf(2, 4, p),
    ),
    "poisson": (
        lambda prior: conjugate.poisson(COUNTS, EXPOSURE, prior),
        dist.Gamma(2.0, 3.0),
        stats.gamma(2, scale=1 / 3),
        lambda rate: stats.poisson.pmf(COUNTS, rate * EXPOSURE),
        lambda rate: stats.poisson.pmf(2, 4 * rate),
    ),
    "normal_mean": (
        lambda prior: conjugate.normal_mean(WINGS, 0.5, prior),
        dist.Normal(1.5, 0.25),
        stats.norm(1.5, 0.25),
        lambda theta: stats.norm.pdf(WINGS, theta, 0.5),
        lambda theta: stats.norm.pdf(2, theta, 0.25),
    ),
    "normal_variance": (
        lambda prior: conjugate.normal_variance(WINGS, 1.5, prior),
        dist.InverseGamma(3.0, 0.5),
        stats.invgamma(3, scale=0.5),
        lambda variance: stats.norm.pdf(WINGS, 1.5, variance**0.5),
        lambda variance: stats.norm.pdf(2, 1.5, variance**0.5 / 2),
    ),
}


def trapezoid(p):
    return np.interp(p, [0, 0.1, 0.3, 0.5], [0, 2, 2, 0])


@pytest.mark.parametrize("by_quadrature", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_one_parameter_models_match_numerical_integration(name, by_quadrature):
    update, prior, law, likelihood, new_data = MODELS[name]
    result = update(conjugate.density(law.pdf, *law.support()) if by_quadrature else prior)
    low, high = law.ppf([1e-12, 1 - 1e-12]).clip(-20, 20)

    def integral(function, upper=high):
        def integrand(x):
            return function(x) * law.pdf(x) * likelihood(x[:, None]).prod(axis=1)

        return integrate.fixed_quad(integrand, low, upper, n=1000)[0]

    evidence, row = integral(np.ones_like), result.summary().iloc[0]
    assert result.log_marginal_likelihood == approx(np.log(evidence), abs=1e-5)
    assert row["mean"] == approx(integral(lambda x: x) / evidence, rel=1e-5)
    assert integral(np.ones_like, row["low"]) / evidence == approx(0.025, abs=1e-5)
    assert np.exp(result.predictive(4).log_prob(2)) == approx(integral(new_data) / evidence, 1e-4)


def test_26_of_100_under_three_priors():
    priors = {"Anna": ANNA, "Bart": dist.Uniform(), "Chris": conjugate.density(trapezoid, 0, 1)}
    results = {name: conjugate.binomial(26, 100, prior) for name, prior in priors.items()}
    table = conjugate.compare(results)
    assert table["mean"].tolist() == approx([0.24839, 0.26471, 0.26243], abs=5e-6)
    assert table.loc[("Bart", "p"), "sd"] == approx(stats.beta(27, 75).std(), rel=1e-5)
    factor = 101 * stats.betabinom.pmf(26, 100, 4.8, 19.2)
    assert conjugate.bayes_factor(results["Anna"], results["Bart"]) == approx(factor)
    assert table["bayes_factor"].tolist()[:2] == approx([1, 1 / factor])


def test_dirichlet_multinomial():
    a = np.array([1.0, 2.0, 3.0])
    result = conjugate.multinomial(COUNTS, dist.Dirichlet(a))
    assert result.log_marginal_likelihood == approx(
        stats.dirichlet_multinomial.logpmf(COUNTS, a, 10)
    )
    assert conjugate.interval(result.marginals["p[1]"]) == approx(stats.beta(2, 14).interval(0.95))
    exact = stats.dirichlet_multinomial.logpmf([1, 1, 2], a + COUNTS, 4)
    assert result.predictive(4).log_prob(np.array([1, 1, 2])) == approx(exact, rel=1e-4)


def test_normal_gamma():
    prior = conjugate.NormalGamma(1.9, 2, 3, 0.1)
    result = conjugate.normal(WINGS, prior)

    def evidence(y):
        shape = 0.1**2 * (np.eye(y.size) + 1 / 2)
        return stats.multivariate_t(np.full(y.size, 1.9), shape, df=3).logpdf(y)

    assert result.log_marginal_likelihood == approx(evidence(WINGS))
    next_one = evidence(np.append(WINGS, 2.2)) - evidence(WINGS)
    assert result.predictive().log_prob(2.2) == approx(next_one, rel=1e-4)
    point = np.array([1.7, 50.0])
    gain = stats.norm.logpdf(WINGS, 1.7, 50**-0.5).sum() - evidence(WINGS)
    assert result.posterior.log_prob(point) - prior.log_prob(point) == approx(gain, abs=1e-4)
    theta, precision = np.asarray(result.posterior.sample(jax.random.key(0), (4000,))).T
    for name, draws in {"theta": theta, "variance": 1 / precision}.items():
        low, high = conjugate.interval(result.marginals[name], 0.8)
        assert np.mean((low < draws) & (draws < high)) == approx(0.8, abs=4 * 0.4 / 4000**0.5)


def test_jeffreys_priors_give_the_classical_intervals():
    squares = np.sum((WINGS - 2) ** 2)
    for result, law in [
        (conjugate.binomial([1, 0, np.nan, 0]), stats.beta(1.5, 2.5)),
        (conjugate.multinomial(COUNTS), stats.beta(3.5, 8)),
        (conjugate.poisson(COUNTS), stats.gamma(10.5, scale=1 / 3)),
        (conjugate.normal_mean(WINGS, 3), stats.norm(WINGS.mean(), 1)),
        (conjugate.normal_variance(WINGS, 2), stats.invgamma(4.5, scale=squares / 2)),
        (conjugate.normal([*WINGS, np.nan]), stats.t(8, WINGS.mean(), stats.sem(WINGS))),
    ]:
        first = next(iter(result.marginals.values()))
        assert conjugate.interval(first) == approx(law.interval(0.95), rel=1e-9)


def test_a_mixture_is_reweighted_by_marginal_likelihood():
    parts = [dist.Beta(2.0, 8.0), dist.Beta(8.0, 2.0)]
    joint = [0.25, 0.75] * stats.betabinom.pmf(4, 10, [2, 8], [8, 2])
    weights = joint / joint.sum()
    batched = dist.MixtureSameFamily(
        dist.Categorical(np.array([0.25, 0.75])),
        dist.Beta(np.array([2.0, 8.0]), np.array([8.0, 2.0])),
    )
    for prior in (conjugate.mixture(parts, [1, 3]), batched):
        result = conjugate.binomial(4, 10, prior)
        assert result.log_marginal_likelihood == approx(np.log(joint.sum()))
        low, _ = conjugate.interval(result.posterior)
        assert weights @ stats.beta.cdf(low, [6, 12], [14, 8]) == approx(0.025)
    assert result.predictive().mean == approx(weights @ [0.3, 0.6])
    assert np.exp(result.prior_predictive(10).log_prob(4)) == approx(joint.sum(), rel=1e-4)


def test_a_point_null_in_a_mixture():
    result = conjugate.binomial(26, 100, conjugate.mixture([dist.Delta(0.3), dist.Beta(1.0, 1.0)]))
    null = stats.binom.pmf(26, 100, 0.3)
    assert result.posterior.mixing_distribution.probs[0] == approx(null / (null + 1 / 101))
    assert result.summary().loc["p", "median"] == approx(0.3)


def test_quadrature_finds_a_narrow_posterior_far_out():
    y = 1e6 + WINGS / 1000
    result = conjugate.normal_mean(y, 0.003, dist.Cauchy())
    exact = stats.norm(y.mean(), 0.001).interval(0.95)
    assert conjugate.interval(result.posterior) == approx(exact, abs=1e-7)


def test_quadrature_takes_poles_jumps_and_scalar_functions():
    arcsine = conjugate.density(lambda p: (p * (1 - p)) ** -0.5, 0, 1)
    assert conjugate.interval(arcsine) == approx(stats.beta(0.5, 0.5).interval(0.95), abs=1e-6)
    step = conjugate.density(lambda x: 3 if x < 1 / 3 else 0.5, 0, 1)
    assert conjugate.interval(step, 0.5) == approx((1 / 9, 1 / 3), abs=1e-5)
    assert np.exp(step.log_prob(np.array([0.2, 0.6, 2.0]))) == approx([2.25, 0.375, 0], rel=1e-4)


def test_a_tabulated_predictive_samples_and_has_intervals():
    flat = conjugate.binomial(26, 100, dist.Uniform()).predictive(20)
    exact = stats.betabinom(20, 27, 75)
    draws = np.asarray(jax.jit(lambda key: flat.sample(key, (4000,)))(jax.random.key(0)))
    assert draws.mean() == approx(exact.mean(), abs=4 * stats.sem(draws))
    assert flat.variance == approx(exact.var(), rel=1e-4)
    assert conjugate.interval(flat) == exact.interval(0.95)
    vague = conjugate.normal_mean(WINGS, 3, dist.Uniform(-20, 20)).predictive()
    assert conjugate.interval(vague) == approx(
        stats.norm(WINGS.mean(), 10**0.5).interval(0.95), 1e-5
    )


def test_highest_density_intervals():
    law = stats.gamma(3, scale=0.5)
    low, high = conjugate.interval(dist.Gamma(3.0, 2.0), 0.9, "hdi")
    assert law.cdf(high) - law.cdf(low) == approx(0.9)
    assert law.pdf(low) == approx(law.pdf(high), rel=1e-5)
    assert conjugate.interval(dist.Beta(1.0, 9.0), 0.9, "hdi") == approx((0, 1 - 0.1 ** (1 / 9)))
    assert conjugate.interval([9, 1, 2, 3, 5], 0.6, "hdi") == (1, 3)
    # Poisson(3.5) has .185, .216 and .189 on 2 to 4, more than on any other three counts.
    assert conjugate.interval(dist.Poisson(3.5), 0.5, "hdi") == (2, 4)


def test_difference_of_two_posteriors():
    first, second = conjugate.normal_mean(1e9 + WINGS, 9), dist.Normal(1e9, 4.0)
    draws = conjugate.difference(first, second, 4000, seed=0)
    assert stats.kstest(draws, stats.norm(WINGS.mean(), 5).cdf).pvalue > 1e-3
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conjugate.binomial(26), "cannot come from 1 trial"),
        (lambda: conjugate.binomial(0.26, 100), "whole numbers"),
        (lambda: conjugate.binomial([1, 2, 3], [4, 5]), "one for each"),
        (lambda: conjugate.binomial(1, 2, trapezoid), "conjugate.density"),
        (lambda: conjugate.binomial(1, 2, dist.Normal()), "Truncate"),
        (lambda: conjugate.binomial(1, 2, dist.Delta(0.0)), "impossible"),
        (lambda: conjugate.binomial(1, 2).predictive(0.5), "whole number"),
        (lambda: conjugate.poisson([1], 0), "exposure"),
        (lambda: conjugate.poisson([1]).prior_predictive(), "improper"),
        (lambda: conjugate.multinomial([1, 2], dist.Dirichlet(np.ones(3))), "3 categories"),
        (lambda: conjugate.normal([0.1, 0.1, 0.1]), "two distinct values"),
        (lambda: conjugate.normal(WINGS, dist.Normal()), "Give a NormalGamma"),
        (lambda: conjugate.normal(np.eye(2)), "one column"),
        (lambda: conjugate.normal_mean(WINGS, -1), "sigma"),
        (lambda: conjugate.density(lambda x: 1, 0, np.inf), "improper"),
        (lambda: conjugate.density(lambda x: 1 / x, 0, 1), "improper"),
        (lambda: conjugate.density(np.log, 0, 1), "negative"),
        (lambda: conjugate.mixture([ANNA], [1, 1]), "weights"),
        (lambda: conjugate.interval(ANNA, 95), "between 0 and 1"),
        (lambda: conjugate.interval(conjugate.normal(WINGS).posterior), "marginals"),
        (lambda: conjugate.bayes_factor(*[conjugate.normal(WINGS)] * 2), "improper"),
        (
            lambda: conjugate.compare({k: conjugate.binomial(k, 9) for k in (1, 2)}),
            "different data",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
