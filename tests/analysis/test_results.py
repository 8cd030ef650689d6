"""Pooling the results of statsmodels' many kinds of model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from jaxgibbs.analysis.estimates import from_results
from jaxgibbs.analysis.joint_tests import pool_d1
from jaxgibbs.analysis.pooling import imputations_needed, pool
from jaxgibbs.errors import ConvergenceWarning, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore", "error::jaxgibbs.errors.DataWarning")


def completed(seed, n=240):
    base, own = np.random.default_rng(0), np.random.default_rng(seed + 1)
    x, z, noise = base.normal(size=(3, n))
    x[:40], school = own.normal(size=40), np.arange(n) % 12
    y = x + noise + base.normal(size=12)[school]
    table = pd.DataFrame({"y": y, "x": x, "z": z, "school": school, "arm": school % 2})
    count = base.negative_binomial(2, 0.4, n) * (base.random(n) < 0.7)
    return table.assign(k=base.integers(0, 3, n), count=count, time=base.exponential(size=n))


TABLES = [completed(seed) for seed in range(3)]


def design(table):
    return sm.add_constant(table[["x", "z"]])


@pytest.mark.parametrize(
    ("fit", "df"),
    [
        (lambda t: smf.gee("y ~ x", "school", t).fit(), 11),
        (lambda t: smf.phreg("time ~ x + z", t, status=1 * (t.index < 30)).fit(), 28),
        (lambda t: smf.phreg("time ~ x", t).fit(groups=t.school), 11),
        (lambda t: smf.mixedlm("y ~ x + arm", t, groups="school").fit(), [10, 237, 10]),
    ],
)
def test_degrees_of_freedom_come_from_clusters_and_events(fit, df):
    assert_allclose(from_results(map(fit, TABLES)).df_complete, df)


@pytest.mark.parametrize(
    ("fit", "count"),
    [
        (lambda t: smf.negativebinomial("count ~ x + z", t).fit(disp=0), 2),
        (lambda t: sm.NegativeBinomial(t["count"].values, design(t).values).fit(disp=0), 2),
        (lambda t: sm.ZeroInflatedNegativeBinomialP(t["count"], design(t)).fit(maxiter=200), 2),
        (lambda t: OrderedModel(t.k, t[["x", "z"]]).fit(method="bfgs", disp=0), 2),
        (lambda t: smf.mnlogit("k ~ x + z", t).fit(disp=0), 4),
        (lambda t: sm.MNLogit(t.k.values, design(t).values).fit(disp=0), 4),
        (lambda t: smf.ordinal_gee("k ~ 0 + x", "school", t).fit(), 1),
        (lambda t: smf.nominal_gee("k ~ x", "school", t).fit(), 2),
        (lambda t: sm.tsa.VAR(t[["x", "y"]].values).fit(1), 4),
        (lambda t: sm.OLS(t.y, t[["x"]].assign(ones=1, alpha=t.z)).fit(), 2),
    ],
)
def test_the_default_joint_test_is_of_slopes(fit, count):
    assert pool_d1(map(fit, TABLES)).df1 == count


def test_a_term_is_tested_in_every_equation():
    fits = [smf.mnlogit("k ~ x + z", table).fit(disp=0) for table in TABLES]
    assert pool_d1(fits, "x") == pool_d1(fits, [(0, "x"), (1, "x")])
    assert "0 is 1, 1 is 2" in pool(fits).columns.name


def test_a_vector_autoregression_keeps_each_variance_with_its_estimate():
    fit = sm.tsa.VAR(TABLES[0][["x", "y"]] * [1, 100]).fit(2)
    pooled = pool([fit, fit])
    assert_allclose(pooled.estimate, fit.params.unstack())
    assert_allclose(pooled.std_error, fit.stderr.unstack())


def test_terms_in_another_order_keep_their_variances():
    table = TABLES[0].assign(z=100 * TABLES[0].z)
    first, second = (smf.ols(text, table).fit() for text in ("y ~ x + z", "y ~ z + x"))
    assert_allclose(pool([first, second]).std_error, first.bse)
    pairs = [(fit.params, fit.bse.to_numpy() ** 2) for fit in (first, second)]
    assert_allclose(pool(pairs).std_error, first.bse)
    shares = [pd.Series([0.6, 0.4], index) for index in ([1, 0], [0, 1])]
    assert_allclose(pool(shares, [share / 100 for share in shares]).estimate, 0.5)


@pytest.mark.parametrize(
    ("absent", "lost"), [(2, ["g[T.2]"]), (0, ["Intercept", "g[T.1]", "g[T.2]"])]
)
@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_a_term_that_one_fit_cannot_estimate_is_named_and_blank(model, absent, lost):
    codes = [TABLES[0].k.replace(absent, 1), TABLES[1].k]
    fits = [
        model("y ~ g + x", TABLES[0].assign(g=pd.Categorical(k, [0, 1, 2]))).fit() for k in codes
    ]
    with pytest.warns(DataWarning, match=r"g\[T.2\]' are not estimable"):
        pooled = pool(fits)
    assert list(pooled.index[pooled.estimate.isna()]) == lost
    assert pooled.estimate["x"] == pytest.approx(np.mean([fit.params["x"] for fit in fits]))
    assert imputations_needed(pooled, 2) >= 2
    assert pool_d1(fits, "x").p_value < 0.01
    with pytest.raises(InputError, match="not estimable"):
        pool_d1(fits, "g")


@pytest.mark.parametrize("model", [smf.ols, smf.glm])
def test_a_fit_that_lost_its_small_terms_is_refused(model):
    with pytest.raises(InputError, match="so large beside the others"):
        pool(model("y ~ x + I((1e7 * time) ** 3)", table).fit() for table in TABLES)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda t: smf.ols("y ~ z", t[t.x > 0]).fit(), "different numbers of rows"),
        (lambda t: smf.ols("y ~ np.log(z + 1)", t).fit(), "dropped rows"),
        (lambda t: smf.ols("y ~ bs(x, df=4)", t).fit(), "knots, centre or scale of 'bs"),
        (lambda t: smf.ols("y ~ center(x) + center(z)", t).fit(), r"of 'center\(x\)' differ"),
        (lambda t: (t.y[t.x > 0].mean(), 0.1, (t.x > 0).sum() - 1), "different numbers of rows"),
        (lambda t: smf.ols("y ~ x + I(1e14 * z)", t).fit(), "lost most digits"),
        (lambda t: smf.ols("y ~ I(school^2)", t).fit(), "not a power"),
        (
            lambda t: smf.glm("I(1 * (y > 0)) ~ I(y > 1)", t, family=sm.families.Binomial()).fit(),
            "predict the outcome perfectly",
        ),
    ],
)
def test_doubtful_fits_draw_a_warning(fit, message):
    with pytest.warns(DataWarning, match=message):
        pool(map(fit, TABLES))


def test_close_terms_are_not_taken_for_separation():
    fits = [smf.logit("arm ~ x + I(x + z / 1e4)", table).fit(disp=0) for table in TABLES]
    assert np.isfinite(pool(fits)).all(axis=None)


def test_fits_that_did_not_converge_are_named():
    with pytest.warns(ConvergenceWarning, match=r"imputation\(s\) 1, 2, 3"):
        pool(smf.poisson("count ~ x", table).fit(maxiter=1, disp=0) for table in TABLES)


def test_a_reference_that_differs_is_refused():
    tables = [TABLES[0].assign(g=np.where(TABLES[0].z > 0, "c", other)) for other in "ab"]
    with pytest.raises(InputError, match="another reference"):
        pool(smf.ols("y ~ g", table).fit() for table in tables)


def test_the_event_of_statsmodels_is_the_first_level_of_text():
    tables = [table.assign(s=np.where(table.y > 0, "dead", "alive")) for table in TABLES]
    pooled = pool(smf.glm("s ~ x", table, family=sm.families.Binomial()).fit() for table in tables)
    assert pooled.columns.name == "log odds of s[alive] (not s[dead])"
    assert pooled.estimate["x"] < 0
