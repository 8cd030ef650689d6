"""Questions, plots and displays work, or fail clearly, for every kind of model."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxgibbs as jg
from jaxgibbs.studies.workloads import Workload
from tests.tolerances import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

TABLE = pd.DataFrame(Workload("", 150, 3, 0.1).matrix(), columns=list("abc"))
GROUPS = np.repeat(["north", "south"], 75)
SHORT = {"num_warmup": 50, "num_samples": 250, "seed": 1}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_regression_includes_the_covariates():
    table = pd.DataFrame(Workload("", 150, 3, 0).complete() * [1, 2, 9] + 7, columns=list("abc"))
    fit = jg.sample(table, jg.priors.Jeffreys(), covariates=["c"], **SHORT)
    exact, answer = smf.ols("b ~ a + c", table).fit().params, fit.regress("b")
    assert list(answer.mean().index) == [*exact.index, "sigma"]
    assert_mean(answer.draws[..., :-1], exact.to_numpy())
    with pytest.raises(jg.InputError, match=r"fit\.impute\(data=rows\)"):
        fit.posterior_predictive()


def test_groups_get_their_own_answers_and_none_for_a_column_that_they_lack():
    fit = jg.sample(TABLE.assign(c=TABLE.c[:75], g=GROUPS), by="g", **SHORT)
    correlations, regression = fit.correlations(), fit.regress("a").mean()
    assert np.isnan(correlations.probability(above=0).loc[("south", "a"), "c"])
    assert regression.isna().sum(axis=1).to_dict() == {"north": 0, "south": 1}
    assert len(correlations.summary()) == 3 + 1
    # With two columns, there is nothing to hold fixed.
    partial = fit.partial_correlations().draws
    np.testing.assert_allclose(partial[:, :, 1], correlations.draws[:, :, 1], atol=1e-12)
    assert "theta[south, c]" not in repr(fit) + fit.summary().to_string()
    assert len(fit.derive(lambda draw: draw["theta"]).summary()) == 5
    assert len(fit.plot.trace("theta").axes) == 5
    assert len(fit.plot.correlations(group="south").axes[0].get_yticks()) == 1
    with pytest.raises(jg.InputError, match=r"`group`, one of \['north', 'south'\]"):
        fit.plot.correlations()


def test_categories_are_predicted_as_their_levels():
    table = TABLE.assign(c=np.where(TABLE.a.fillna(0) + TABLE.c.fillna(0) > 1, "yes", "no"))
    fit = jg.sample(table, **SHORT)
    rows = fit.posterior_predictive(400, seed=1)
    assert_mean((rows.c == "yes").to_numpy()[None], (table.c == "yes").mean(), rounding=0.01)
    assert rows.groupby("c").a.mean().diff()["yes"] > 0.5
    assert fit.correlations().probability(above=0).iloc[0, 2] == 1
    assert "Sigma[a, b]" in repr(fit)
    with pytest.raises(jg.InputError, match="plain multivariate normal"):
        fit.prior_predictive()


def test_a_mixture_answers_for_each_component():
    fit = jg.mixture(TABLE + 8 * (GROUPS == "south")[:, None], components=2, **SHORT)
    assert fit.regress("a").mean().shape == (2, 4)
    rows = fit.posterior_predictive(400, seed=1)
    assert rows.a.between(3.2, 4.8).mean() < 0.02
    assert_mean((rows.a > 4).to_numpy()[None], 0.5)


def test_a_regression_is_not_regressed_again():
    fit = jg.regression(TABLE, "a ~ b + c", **SHORT)
    with pytest.raises(jg.InputError, match=r"draws\['beta'\]"):
        fit.regress("b")
    assert fit.derive(lambda draw: draw["beta"][1]).probability(above=0) == 1
    rows = fit.posterior_predictive(200, seed=1)
    assert rows.a.corr(rows.b) == pytest.approx(TABLE.a.corr(TABLE.b), abs=0.2)


def test_a_model_without_a_sigma_says_so_and_keeps_the_rest():
    fit = jg.hierarchical(TABLE.assign(g=np.arange(150) % 8), "a", "g", **SHORT)
    for ask in (fit.correlations, fit.plot.correlations, lambda: fit.regress("a")):
        with pytest.raises(jg.InputError, match="draws of Sigma"):
            ask()
    assert_mean(fit.posterior_predictive(400, seed=1).a.to_numpy()[None], TABLE.a.mean())
    assert len(fit.plot.density("theta").axes) == 8
    assert "sigma" in fit._repr_html_()
