"""Bounds, transforms, empirical margins, censoring and covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgibbs as jg
from jaxgibbs.models.joint.problem import TransformedProblem
from jaxgibbs.tables.margins import fit_scores
from tests.problems import problem_of, spec_of

RUN = {"num_chains": 2, "num_warmup": 100, "num_samples": 400, "seed": 1}
NO_CENSORING = np.empty((2, 0))


def copula(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return x, 0.7 * x + 0.51**0.5 * rng.normal(size=n), rng


def test_the_pooled_mean_of_bounded_exponential_data_is_unbiased_and_covers():
    errors, covered = [], []
    for seed in range(60):
        x, z, rng = copula(500, seed)
        y = np.where(rng.random(500) < 0.3, np.nan, stats.expon.ppf(stats.norm.cdf(z)))
        tables = np.array(
            list(jg.impute(np.c_[x, y], 10, bounds={1: (0, None)}, model="normal", **RUN))
        )[..., 1]
        assert tables.min() > 0
        pooled = jg.pool(tables.mean(1)[:, None], tables.var(1, ddof=1)[:, None] / 500).iloc[0]
        errors.append(pooled["estimate"] - 1)
        covered.append(pooled["conf_low"] < 1 < pooled["conf_high"])
    assert abs(np.mean(errors)) < 3.5 * stats.sem(errors)  # truncated draws are 9% high
    assert sum(covered) >= stats.binom.ppf(0.001, 60, 0.95)


@pytest.mark.parametrize(
    ("name", "inverse"),
    [("log", np.exp), ("sqrt", lambda z: (z + 6) ** 2), ("logit", lambda z: 1 / (1 + np.exp(-z)))],
)
def test_a_transform_gives_the_predictive_law_and_its_mean(name, inverse):
    x, z, rng = copula(500, 1)
    data = pd.DataFrame({"x": x, "y": np.where(rng.random(500) < 0.3, np.nan, inverse(z))})
    fit = jg.sample(data, transforms={"y": name}, **RUN)
    rows = pd.DataFrame({"x": np.ones(100), "y": np.nan})
    imputations = fit.impute(20, data=rows, seed=1)
    exact = inverse(stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1], 0.7, 0.51**0.5))
    assert stats.ks_2samp(pd.concat(imputations)["y"], exact).statistic < 0.1
    assert imputations.mean()["y"].mean() == pytest.approx(exact.mean(), abs=0.2 * exact.std())


def test_empirical_imputations_are_observed_values_and_patterns_collapse():
    x, z, rng = copula(500, 2)
    data = pd.DataFrame({"x": x**3, "y": pd.array(np.round(1000 * np.exp(z)), "Int64")})
    data.loc[rng.random(500) < 0.3, "y"] = pd.NA
    imputations = jg.impute(data, 5, types="empirical", model="normal", **RUN)
    assert isinstance(imputations.fit._posterior.problem, TransformedProblem)
    assert imputations[0]["y"].dtype == "Int64"
    assert imputations[0]["y"].isin(data["y"].dropna()).all()
    assert imputations[0].corr("spearman").iloc[0, 1] == pytest.approx(0.68, abs=0.08)


def test_a_count_keeps_its_bound_its_share_of_zeros_and_its_mean():
    x, z, _ = copula(4000, 3)
    counts = stats.nbinom.ppf(stats.norm.cdf(z), 1, 0.4)
    gaps = np.random.default_rng(4).random(4000) < stats.norm.cdf(-x / 2 - 0.5)
    data = pd.DataFrame({"x": x, "y": np.where(gaps, np.nan, counts)})
    drawn = np.array(
        [t["y"][gaps] for t in jg.impute(data, 10, bounds={"y": (0, None)}, model="normal", **RUN)]
    )
    assert drawn.min() == 0
    assert not (drawn % 1).any()
    assert np.mean(drawn == 0) == pytest.approx(np.mean(counts[gaps] == 0), abs=0.05)
    assert drawn.mean() == pytest.approx(counts[gaps].mean(), abs=0.15)


def test_censoring_gives_the_tobit_estimate_and_draws_far_in_the_tail():
    x, z, _ = copula(4000, 5)
    upper = np.where(z < -0.3, -0.3, np.nan)
    data = pd.DataFrame({"x": x, "y": np.where(z < -0.3, np.nan, z)})
    data.loc[1, "y"], upper[1] = np.nan, -12.0
    fit = jg.sample(data, jg.priors.Jeffreys(), censored={"y": (None, upper)}, **RUN)

    def deviance(parameters):
        law = stats.norm(parameters[0] + parameters[1] * x, np.exp(parameters[2]))
        return -np.nansum(law.logpdf(data["y"])) - np.nansum(law.logcdf(upper))

    Sigma = fit.draws["Sigma"]
    slope = Sigma[..., 0, 1] / Sigma[..., 0, 0]
    sd = np.sqrt(Sigma[..., 1, 1] - slope * Sigma[..., 0, 1])
    best = optimize.minimize(deviance, np.zeros(3), method="Nelder-Mead", tol=1e-8).x
    for draws, exact in ((slope, best[1]), (np.log(sd), best[2])):
        assert abs(draws.mean() - exact) < 0.4 * draws.std()
    drawn = np.array([table["y"] for table in fit.impute(20, seed=1)])
    assert not (drawn > upper).any()
    assert 0.02 < np.mean(-12 - drawn[:, 1]) < 0.1  # about variance / distance


@pytest.mark.parametrize("include_data", [True, False])
def test_new_rows_are_told_that_their_gaps_are_not_censored(tmp_path, include_data):
    x, z, _ = copula(200, 5)
    data = pd.DataFrame({"x": x, "y": np.where(z < -1, np.nan, z)})
    jg.sample(data, censored={"y": (None, -1)}, **RUN).save(tmp_path / "fit.jg", include_data)
    with pytest.warns(jg.DataWarning, match="censoring of 'y' belongs to the fitted rows"):
        new = jg.load(tmp_path / "fit.jg").impute(1, data[:100], seed=1)[0]
    assert new["y"][data["y"].isna()].max() > -1


def test_a_margin_makes_room_for_censored_cells():
    y = stats.expon.ppf(np.linspace(0, 1, 2001)[1:-1])
    ends = np.random.default_rng(0).exponential(2, len(y))
    censored = np.stack([ends, np.full(len(y), np.inf)])[:, y > ends]
    margin = fit_scores(y[y <= ends], (0, np.inf), True, censored)
    shares = np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(margin.inverse(stats.norm.ppf(shares)), -np.log1p(-shares), rtol=0.1)


def test_a_smooth_margin_is_monotone_and_inverts_beyond_its_sample():
    margin = fit_scores(np.random.default_rng(0).beta(2, 3, 200), (0, 1), True, NO_CENSORING)
    values = margin.inverse(z := np.linspace(-5, 5, 201))
    assert (np.diff([0, *values, 1]) > 0).all()
    np.testing.assert_allclose(margin.forward(values)[0], z, atol=0.15)


@pytest.fixture(scope="module")
def curved():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"birth year": rng.uniform(1990, 2010, 600), "g": rng.choice([*"ab"], 600)})
    t = data["birth year"] - 2000
    truth = 0.05 * t**2 + np.where(data["g"] == "b", 0.3 * t, 0)
    data["y"], data["w"] = truth + 0.2 * rng.normal(size=600), rng.normal(size=600)
    return data, truth


def test_covariates_give_the_least_squares_posterior_in_their_own_units(curved):
    data = curved[0]
    fit = jg.sample(data, covariates=["birth year", "g"], **RUN)
    assert fit.columns == ["y", "w"]
    assert "beta[g[T.b], y]" in fit.summary().index
    x = np.c_[np.ones(600), data["birth year"], data["g"] == "b"]
    best, squares = np.linalg.lstsq(x, data["y"])[:2]
    spread = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 597)
    draws = np.concatenate([fit.draws["theta"][..., :1], fit.draws["beta"][..., 0]], axis=2)
    np.testing.assert_array_less(abs(draws.mean((0, 1)) - best), 0.2 * spread)
    np.testing.assert_allclose(draws.std((0, 1)), spread, rtol=0.12)


def test_a_formula_keeps_its_knots_and_levels_for_new_rows(curved, tmp_path):
    data, truth = curved
    fit = jg.sample(data.iloc[:500], covariates="bs(`birth year`, df=4) * C(g)", **RUN)
    fit.save(tmp_path / "fit", include_data=False)
    rows = data.iloc[500:].query("g == 'b' and 1992 < `birth year` < 2008").assign(y=np.nan)
    loaded = jg.load(tmp_path / "fit")
    means = loaded.impute(1, data=rows.iloc[:, ::-1], seed=1).mean()["y"]
    np.testing.assert_allclose(means, truth[rows.index], atol=0.15)
    for bad, message in [
        (rows.assign(g="z"), "'g' holds 'z'"),
        (rows.drop(columns="g"), "lack column 'g'"),
        (rows.assign(**{"birth year": 2050}), "extrapolation='extend'"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            loaded.impute(1, data=bad)


def test_dependent_covariates_are_left_out_with_a_warning(curved):
    data = curved[0].assign(age=2020 - curved[0]["birth year"])
    options = {"covariates": ["birth year", "age"]}
    assert (
        "'age' of `covariates` are constant, or combinations"
        in spec_of(data, **options).warnings[0]
    )
    problem = problem_of(data, **options)
    assert problem.labels["covariate"] == ("birth year",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"y": (1, None)}}, "'y' has 2 observed value.*outside.*being 0 in row 0"),
        ({"bounds": {"y": (5, 1)}}, "the lower one first"),
        ({"bounds": {"y": 0}}, "other than a pair"),
        ({"bounds": (0, None)}, "Give a dict"),
        ({"bounds": {"g": (0, 1)}}, "'g', which is not a modelled column of numbers"),
        ({"transforms": {"y": "log"}}, "'y' holds 0 in row 0.*needs values above 0"),
        ({"transforms": {"y": "cube"}}, "unknown transform 'cube'"),
        ({"transforms": {"y": "sqrt"}, "types": {"y": "empirical"}}, "both"),
        ({"censored": {"y": (3, 1)}}, r"interval \(3, 1\) in row 7"),
        ({"censored": {"y": (None, [1, 2])}}, "30 numbers"),
        ({"censored": {"y": (None, 1)}, "prior": jg.priors.Ridge(1), "cluster": "g"}, "`cluster`"),
        ({"covariates": ["y"]}, "row 7.*must be complete"),
        ({"covariates": "x + nope"}, "names 'nope'"),
        ({"covariates": "y ~ x"}, "only the right side"),
        ({"covariates": "open(x)"}, "may use only arithmetic"),
        ({"covariates": "log(x - 100)"}, "not finite in row 0"),
        ({"covariates": ["g"], "cluster": "g"}, "both `covariates` and `cluster`"),
        ({"cluster": "y"}, "has 1 missing.*`cluster`"),
        ({"cluster": "x"}, "no cluster of two or more rows"),
        ({"components": 2, "bounds": {"y": (0, None)}}, "`components`.*`bounds`"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    y = np.where(np.arange(30) == 7, np.nan, np.arange(30) / 2)
    data = pd.DataFrame({"x": np.sin(np.arange(30)), "y": y, "g": [*"abc"] * 10})
    with pytest.raises(jg.InputError, match=message):
        jg.sample(data, **options)


@pytest.mark.parametrize("by", [None, "site"])
def test_a_printed_fit_names_the_columns_on_another_scale(by):
    x, z, _ = copula(200, 0)
    frame = pd.DataFrame({"x": x, "y": np.exp(z), "site": np.repeat(["a", "b"], 100)})
    options = {"by": by} if by else {"exclude": ["site"]}
    fit = jg.sample(frame, transforms={"y": "log"}, **options, **RUN)
    assert "not in the data's units: 'y'." in repr(fit)
    assert "units" not in repr(jg.sample(frame, **options, **RUN))
