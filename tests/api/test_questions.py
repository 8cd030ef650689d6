"""Questions to a posterior, its predictive draws, its plots and its display."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.studies.workloads import Workload
from tests.tolerances import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::jaxgibbs.ConvergenceWarning")

WORKLOAD, UNITS = Workload("", 150, 4, 0.15), np.array([1, 10, 0.01, 1000])
TABLE = pd.DataFrame(WORKLOAD.matrix() * UNITS + 5, columns=["a", "b", "c", "<b>$d"])
COMPLETE = pd.DataFrame(WORKLOAD.complete() * UNITS + 5, columns=list("abcd"))


@pytest.fixture(scope="module")
def fit():
    return jg.sample(TABLE, num_warmup=50, num_samples=200, seed=1)


@pytest.fixture(scope="module")
def jeffreys():
    return jg.sample(COMPLETE, jg.priors.Jeffreys(), num_warmup=20, num_samples=2500, seed=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_correlations_and_partial_correlations_of_one_draw(fit):
    Sigma = fit.draws["Sigma"][2, 7]
    given_the_rest = Sigma[:2, :2] - Sigma[:2, 2:] @ np.linalg.solve(Sigma[2:, 2:], Sigma[2:, :2])
    for answer, S in [(fit.correlations(), Sigma), (fit.partial_correlations(), given_the_rest)]:
        assert answer.draws[2, 7, 0, 1] == pytest.approx(S[0, 1] / np.sqrt(S[0, 0] * S[1, 1]))
        assert (np.diag(answer.mean()) == 1).all()
        assert len(answer.summary()) == 6
        low, high = answer.interval(0.9)
        inside = answer.probability(above=low.loc["a", "b"], below=high.loc["a", "b"])
        assert inside.loc["b", "a"] == pytest.approx(0.9, abs=0.003)


def test_a_regression_has_the_exact_posterior_under_jeffreys_prior(jeffreys):
    """Its slopes centre on least squares, and RSS / sigma^2 is chi-squared on n - 1."""
    exact, answer = smf.ols("b ~ a + c + d", COMPLETE).fit(), jeffreys.regress("b")
    assert list(answer.mean().index) == [*exact.params.index, "sigma"]
    n, slopes = len(COMPLETE), answer.draws[..., :-1] - exact.params.to_numpy()
    assert_mean(slopes, 0)
    assert_mean(slopes**2, exact.bse.to_numpy() ** 2 * (n - 4) / (n - 3))
    assert_mean(exact.ssr / answer.draws[..., -1] ** 2, n - 1)


@pytest.mark.parametrize("log", [np.log, jnp.log, lambda x: np.log(float(x))])
def test_a_function_may_be_numpy_or_jax(fit, log):
    answer = fit.derive(lambda draw: log(draw["Sigma"][1, 1]) - draw["theta"][0], "x")
    expected = np.log(fit.draws["Sigma"][..., 1, 1]) - fit.draws["theta"][..., 0]
    np.testing.assert_allclose(answer.draws, expected, rtol=1e-12, atol=1e-12)
    assert answer.interval() == pytest.approx(tuple(np.quantile(expected, [0.025, 0.975])))
    assert list(answer.summary().index) == ["x"]


def test_the_mean_of_a_condition_is_its_probability(fit):
    chance = fit.derive(lambda draw: draw["theta"][0] > 5).mean()
    assert 0 < chance == fit.derive(lambda draw: draw["theta"][0]).probability(above=5) < 1


def test_the_reading_scores_predictive_probability(shared_data):
    spread = [[625, 312.5], [312.5, 625]]
    prior = jg.priors.SemiConjugate([50, 50], spread, 4, spread)
    scores = pd.read_csv(shared_data / "reading.csv")
    rows = jg.sample(scores, prior, num_samples=10_000, seed=1).posterior_predictive(40_000, seed=1)
    assert list(rows) == list(scores)
    assert_mean((rows.iloc[:, 1] > rows.iloc[:, 0]).to_numpy()[None], 0.7058, rounding=0.0015)


def test_predictive_rows_are_students_t_under_jeffreys_prior(jeffreys):
    rows, (n, p) = jeffreys.posterior_predictive(20_000, seed=1), COMPLETE.shape
    assert_mean(rows.to_numpy()[None], COMPLETE.mean().to_numpy())
    centred = (rows - COMPLETE.mean()).to_numpy()[None]
    covariance = COMPLETE.cov().to_numpy() * (n - 1) * (1 + 1 / n) / (n - p - 2)
    assert_mean(centred[..., :, None] * centred[..., None, :], covariance)
    assert rows.equals(jeffreys.posterior_predictive(20_000, seed=1))


def test_prior_predictive_rows_are_students_t_under_the_conjugate_prior():
    mu0, S0 = np.arange(4.0), np.diag(UNITS**2)
    prior = jg.priors.NormalInverseWishart(mu0, 0.5, 7, S0)
    rows = jg.sample(TABLE, prior, num_warmup=0, num_samples=4).prior_predictive(4000, seed=1)
    standardised = (rows - mu0) / (UNITS * np.sqrt((1 + 1 / 0.5) / 4))
    assert stats.kstest(standardised, stats.t(4).cdf).pvalue.min() > 1e-3


def test_bad_questions(fit, jeffreys):
    thin = jg.sample(TABLE, num_warmup=0, num_samples=4, keep=["theta"])
    for ask, message in [
        (lambda: fit.regress("e"), "no modelled column 'e'"),
        (lambda: fit.derive(lambda draw: "text"), "Return a number"),
        (lambda: fit.derive(lambda draw: jnp.log(draw["theta"][0] - 5)), "NaN or infinite"),
        (fit.correlations().probability, "Give a limit"),
        (lambda: fit.plot.trace("thetta[a]"), r"such as 'theta\[a\]'"),
        (lambda: fit.plot.joint("theta", "Sigma"), "two single entries"),
        (jeffreys.prior_predictive, "improper"),
        (thin.correlations, "'Sigma' in `keep`"),
        (thin.posterior_predictive, "'Sigma' in `keep`"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            ask()
    with pytest.raises(IndexError):
        fit.derive(lambda draw: draw["theta"][4])


def test_plots_show_the_chosen_draws_at_their_sweeps(fit):
    (ax,) = fit.plot.trace("Sigma[b, a]").axes
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), np.arange(51, 251))
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), fit.draws["Sigma"][1, :, 0, 1])
    for plot in (fit.plot.density, fit.plot.rank, fit.plot.autocorrelation):
        assert [ax.get_title("left") for ax in plot(["theta[c]"]).axes] == ["theta[c]"]
    assert fit.plot.rhat("theta").axes[0].lines[0].get_xdata()[-1] == 250
    assert fit.plot.joint("theta[a]", "theta[b]").axes[0].get_ylabel() == "theta[b]"
    assert len(fit.plot.correlations().axes[0].get_yticks()) == 6
    assert len(fit.correlations().plot.trace().axes) == 6


def test_the_display_gives_the_verdict_and_escapes_names(fit):
    mean = fit.draws["theta"][..., 1].mean()
    for text in (repr(fit), fit._repr_html_()):
        assert "Converged: largest R-hat" in text
        assert f"{mean:.3f}" in text
    for page in (fit._repr_html_(), fit.correlations()._repr_html_()):
        assert "&lt;b&gt;$d" in page
        assert "<b>$d" not in page


def test_arviz_has_the_columns_as_coordinates_and_plots_them(fit):
    import arviz

    exported = fit.to_arviz()
    entry = exported.posterior["Sigma"].sel(feature="a", feature_bis="c")
    np.testing.assert_array_equal(entry, fit.draws["Sigma"][..., 0, 2])
    arviz.plot_forest(exported, var_names=["theta"], coords={"feature": ["a", "b"]})
    texts = [text.get_text() for text in plt.gcf().findobj(plt.Text)]
    assert any(text.endswith("[b]") or text == "b" for text in texts)
