"""Pooling beside published values and R.

The R figures are from mice 3.19.0, on the tables of `completed` stacked with a column `imp`:

    tables <- split(d, d$imp)
    fits <- function(f, how = lm, ...) as.mira(lapply(tables, function(t) how(f, data = t, ...)))
    full <- fits(y ~ x1 + x2 + g); small <- fits(y ~ x1)
    summary(pool(full), "all", conf.int = TRUE)
    logistic <- fits(high ~ x1 + x2, glm, family = binomial, epsilon = 1e-14)
    summary(pool(logistic), "all", conf.int = TRUE)
    D1(full, small); D1(full, small, dfcom = 1e12); D2(full, small)
    pool.r.squared(full); pool.r.squared(full, adjusted = TRUE)
    z <- pool.scalar(sapply(tables, function(t) atanh(cor(t$y, t$x2))), rep(1 / 57, 5))
    c(tanh(z$qbar + c(0, -1, 1) * qt(.975, z$df) * sqrt(z$t)), z$df, z$fmi)
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from jaxgibbs.analysis.correlations import pool_correlations, pool_r_squared
from jaxgibbs.analysis.joint_tests import pool_d1, pool_d2
from jaxgibbs.analysis.pooling import imputations_needed, pool
from jaxgibbs.errors import InputError

COLUMNS = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high", "riv", "fmi"]
MICE_LINEAR = {
    "Intercept": [1.356519, .2555389, 42.05965, 3.876160e-6, .8408425, 1.872196, .1169748, .144462],
    "x1": [.6383680, .1620657, 39.38909, 3.249354e-4, .3106627, .9660734, .1422590, .1658477],
    "x2": [.3128731, .2447814, 11.18679, .2270722, -.2247916, .8505377, .8707571, .5408149],
    "g[T.b]": [-.3775369, .4525628, 13.41721, .4187624, -1.352158, .5970841, .7014503, .4838659],
    "g[T.c]": [-.2729072, .3554221, 45.72569, .4465297, -.9884507, .4426363, .0831360, .1146505],
}  # fmt: skip
MICE_LOGISTIC = [
    [.1276615, .2885601, 49.19672, .6601324, -.4521631, .7074861, .0664748, .0982596],
    [.8224095, .3650055, 38.28500, .03005852, .08367504, 1.561144, .1644548, .1828311],
    [.3546198, .4631009, 14.75227, .4559027, -.6339021, 1.343142, .6394434, .4587563],
]  # fmt: skip


def completed(i, n=60):
    # RandomState's stream is frozen, so these stay the tables that R saw.
    base, own = np.random.RandomState(1), np.random.RandomState(100 + i)
    x1, x2, noise = base.standard_normal((3, n))
    x2[:20] = 0.7 * x2[:20] + 0.7 * own.standard_normal(20)
    noise[15:30] = own.standard_normal(15)
    y = 1 + 0.8 * x1 + 0.4 * x2 + noise
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "g": list("abc") * 20, "high": (y > 1) * 1})


@pytest.fixture(scope="module")
def tables():
    return [completed(i) for i in range(5)]


@pytest.fixture(scope="module")
def full(tables):
    return [smf.ols("y ~ x1 + x2 + g", table).fit() for table in tables]


def test_rubins_rules_match_the_reference():
    pooled = pool(np.arange(13.0, 18)[:, None], np.arange(3.0, 8)[:, None])
    assert list(pooled.columns) == [*COLUMNS, "mc_error"]
    row = pooled.iloc[0]
    found = [row.estimate, row.std_error**2, row.df, row.fmi, row.mc_error**2]
    assert_allclose(found, [15, 8, 28.4444, 0.41475, 0.5], rtol=2e-5)


def test_barnard_rubin_matches_the_reference():
    row = pool([-1.5457, -1.428], np.square([0.9723, 1.041]), 23).iloc[0]
    assert_allclose([row.std_error**2, row.df, row.fmi], [1.024914, 20.97025, 0.09272831], 1e-6)


def test_linear_model_matches_mice(full):
    pooled = pool(full).loc[list(MICE_LINEAR), COLUMNS]
    assert_allclose(pooled, list(MICE_LINEAR.values()), rtol=1e-6)


def test_logistic_model_matches_mice(tables):
    fits = (smf.logit("high ~ x1 + x2", table).fit(disp=0) for table in tables)
    assert_allclose(pool(fits)[COLUMNS], MICE_LOGISTIC, rtol=1e-5)


def test_joint_tests_match_mice(tables, full):
    small = [smf.ols("y ~ x1", table).fit() for table in tables]
    assert_allclose(
        pool_d1(full, reduced=small), [0.8453429, 3, 23.91607, 0.482657, 0.5237063], 1e-6
    )
    large = pool_d1(full, ["x2", "g"], df_complete=np.inf)
    assert_allclose(large, [0.8453429, 3, 57.71548, 0.4747199, 0.5237063], rtol=1e-6)
    wald = [3 * big.compare_f_test(nested)[0] for big, nested in zip(full, small, strict=True)]
    assert_allclose(pool_d2(wald, 3), [0.05642912, 3, 8.180481, 0.981169, 1.011773], rtol=1e-6)


def test_r_squared_matches_mice(full):
    # mice rounds the normal quantile to 1.96.
    assert_allclose(pool_r_squared(full), [0.2764756, 0.0741143, 0.5056526, 0.3018129], atol=1e-5)
    adjusted = pool_r_squared(full, adjusted=True)
    assert_allclose(adjusted, [0.2229344, 0.0377070, 0.4623243, 0.3589066], atol=1e-5)
    assert pool_r_squared([fit.rsquared for fit in full], 60).equals(pool_r_squared(full))


def test_weak_r_squared_has_an_interval_from_zero():
    pooled = pool_r_squared([0.001, 0.002, 0.0], 30)
    assert pooled.conf_low == 0 < pooled.estimate < pooled.conf_high


def test_correlations_match_mice(tables):
    pooled = pool_correlations(table.assign(same=1.0) for table in tables)
    row = pooled.loc[("y", "x2"), ["estimate", "conf_low", "conf_high", "df", "fmi"]]
    assert_allclose(row, [0.144968, -0.2041132, 0.4613412, 24.72764, 0.4453165], rtol=1e-6)
    assert len(pooled) == 10
    assert pooled.loc[("y", "same")].isna().all()
    assert pool_correlations(tables, ["y", "x2"]).iloc[0].equals(pooled.loc[("y", "x2")])


def test_every_form_of_input_gives_one_answer(full):
    expected = pool(full)
    params, variances = [fit.params for fit in full], [fit.bse**2 for fit in full]
    covariances = [fit.cov_params() for fit in full]
    for pooled in [
        pool(pd.DataFrame(params), pd.DataFrame(variances).iloc[:, ::-1], 55),
        pool(params, [cov.iloc[::-1, ::-1] for cov in covariances], 55),
        pool(params, np.array(covariances), [55] * 5),
        pool(zip(params, covariances, strict=True), df_complete=55),
        pool((dict(q), dict(u), 55) for q, u in zip(params, variances, strict=True)),
    ]:
        pd.testing.assert_frame_equal(pooled, expected)


def test_multinomial_terms_keep_their_own_variances(tables):
    data = tables[0].assign(code=np.arange(60) % 3)
    fit = smf.mnlogit("code ~ x1 + x2", data).fit(disp=0)
    assert pool([fit, fit]).std_error[1, "x1"] == pytest.approx(fit.bse.loc["x1", 1])


@pytest.mark.parametrize("df_complete", [np.inf, 20])
def test_identical_estimates_give_finite_df_and_an_interval(df_complete):
    row = pool([0.1] * 7, [0.04] * 7, df_complete).iloc[0]
    assert np.isfinite(row).all()
    assert row.riv == 0
    assert row.conf_low < 0.1 < row.conf_high
    same = [([1.0, 2.0], np.eye(2))] * 5
    assert np.isfinite([pool_d1(same, df_complete=df_complete), pool_d2([5.0] * 5, 2)]).all()


def test_terms_without_within_variance():
    pooled = pool([[1, 5], [2, 5], [3, 5]], np.zeros((3, 2)), 10)
    assert_allclose(pooled.fmi.iloc[0], 1)
    assert pooled.df.iloc[0] == 2
    assert pooled.conf_low.iloc[1] == pooled.conf_high.iloc[1] == 5


def test_d1_is_defined_for_few_imputations_and_few_rows(full):
    one = pool_d1(full, "x2", df_complete=np.inf)
    assert one.p_value == pytest.approx(pool(full, None, np.inf).p_value["x2"])
    for results, df in [(full[:2], 55), (full, 3)]:
        assert 0 < pool_d1(results, "g", df_complete=df).df2 < df
    assert pool_d1(full).df1 == 4


def test_imputations_needed(full):
    # logit(0.3) + 1.96 sqrt(2 / 5) = 0.3923, whose expit is 0.5968.
    assert imputations_needed(0.3, 5) == imputations_needed([0.1, 0.3], 5) == 73
    assert imputations_needed(pool(full), 5) == imputations_needed(0.5408149, 5)
    assert (imputations_needed(0, 5), imputations_needed(1, 5)) == (2, 201)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pool([[1.0, 2.0]], [[1.0, 1.0]]), "at least 2 imputations"),
        (lambda: pool([]), "at least 2 imputations"),
        (lambda: pool([1, 2], [1, 1, 1]), "variances from 3"),
        (lambda: pool([[1, 2], [1, 2]], [1, 1]), "shape"),
        (lambda: pool([{"a": 1}, {"a": np.nan}], [1, 1]), "'a' has an estimate.*imputation 2"),
        (lambda: pool([1, 2], [1, -1]), "negative"),
        (lambda: pool([{"a": 1}, {"b": 1}], [1, 1]), "differ in the term"),
        (lambda: pool([1, 2], [1, 1], 0), "df_complete"),
        (lambda: pool([1, 2], [1, 1], prob=95), "0.95"),
        (lambda: pool([smf.ols("y ~ x1", completed(0))] * 2), r"\.fit\(\)"),
        (lambda: pool_d1([([1, 2], [1, 1])] * 2), "needs the covariance"),
        (lambda: pool_d1([([1, 2], np.ones((2, 2)))] * 2), "singular"),
        (lambda: pool_d1([([1, 2], np.eye(2))] * 2, "z"), "no term 'z'"),
        (lambda: pool_d2([1, -1], 2), "chi-square"),
        (lambda: pool_r_squared([0.1, 0.2]), "num_rows"),
        (lambda: imputations_needed(30, 5), "from 0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_cluster_robust_results_have_the_degrees_of_freedom_of_their_clusters(tables):
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(tables[0])) % 6}}
    results = [smf.ols("y ~ x1", table).fit(**robust) for table in tables]
    pd.testing.assert_frame_equal(pool(results), pool(results, df_complete=5))
    assert (pool(results).df < 5).all()


@pytest.mark.filterwarnings("ignore")
def test_a_mixed_model_pools_its_fixed_effects_though_a_variance_is_zero(tables):
    groups = np.arange(len(tables[0])) % 6
    results = [smf.mixedlm("y ~ x1", table, groups=groups).fit() for table in tables]
    expected = pool([r.fe_params for r in results], [r.bse_fe**2 for r in results])
    pd.testing.assert_frame_equal(pool(results, df_complete=np.inf), expected)
