"""Formulas mean what they mean in R, in pooling, in `covariates` and in a regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from jaxgibbs.analysis.formula_analyses import FormulaAnalysis
from jaxgibbs.analysis.joint_tests import pool_d1
from jaxgibbs.analysis.pooling import pool
from jaxgibbs.errors import DataWarning, InputError
from jaxgibbs.models.regression.terms import make_terms
from jaxgibbs.tables import as_table
from jaxgibbs.tables.covariates import fit_design
from jaxgibbs.tables.formula_text import parse
from jaxgibbs.tables.formulas import Formula

pytestmark = pytest.mark.filterwarnings("error::jaxgibbs.errors.DataWarning")


def completed(seed=0, n=120):
    base, own = np.random.default_rng(0), np.random.default_rng(seed + 1)
    x, z, noise = base.normal(size=(3, n))
    x[:20] = 1.5 * own.normal(size=20)
    y = 1 + x + 0.5 * z + 2 * noise
    columns = {"y": y, "x": x, "z": z, "age": base.integers(18, 90, n), "k": np.arange(n) % 3 + 1}
    columns |= {"income": base.integers(10**6, 9 * 10**6, n), "g": base.choice([*"abc"], n)}
    return pd.DataFrame(columns | {"Solar.R": z + 5, "a^b": z**3, "scale": np.abs(z)})


DATA = completed()
TABLES = [completed(seed) for seed in range(3)]


def analyse(formula, tables=TABLES):
    return list(map(FormulaAnalysis(formula), tables))


def pooling_terms(right, data):
    return FormulaAnalysis(f"y ~ {right}")(data).model.exog[:, 1:]


def covariate_terms(right, data):
    table = as_table(data)
    return fit_design(table, right, [None] * table.num_columns, None)[0].given(table).to_numpy()


def regression_terms(right, data):
    table = as_table(data)
    terms = make_terms(table, f"y ~ {right}")
    return (terms.rows(table)[:, terms.factors].prod(axis=2) @ terms.expansion)[:, 1:]


every_use = pytest.mark.parametrize("terms_of", [pooling_terms, covariate_terms, regression_terms])


@every_use
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("I(age^2)", lambda d: d.age**2),
        ("I(2*age^2 + 1)", lambda d: 2 * d.age**2 + 1),
        ("I((2*age)^2)", lambda d: 4 * d.age**2),
        ("I(-x^2)", lambda d: -(d.x**2)),
        ("log(x^2)", lambda d: np.log(d.x**2)),
        ("I(age^-1)", lambda d: 1 / d.age),
        ("np.exp(k^2)", lambda d: np.exp(d.k**2)),
        ("{age ^ 2}", lambda d: d.age**2),
        ("I(k^2^3)", lambda d: d.k**8),
        ("I(`a^b`^2)", lambda d: d.z**6),
        ("I((g == 'a') + (g == '^'))", lambda d: d.g == "a"),
        ("(x + z)^2 - x - z", lambda d: d.x * d.z),
        ("I((x > 0) ^ (z > 0))", lambda d: (d.x > 0) != (d.z > 0)),
        ("I((x > 0) + (z > 0))", lambda d: 1 * (d.x > 0) + (d.z > 0)),
        ("I((x > 0) - (z > 0))", lambda d: 1 * (d.x > 0) - (d.z > 0)),
        ("I((x > 0) & k == 2)", lambda d: (d.x > 0) & (d.k == 2)),
        ("I(k == 1 | k == 2 & x > 0)", lambda d: (d.k == 1) | ((d.k == 2) & (d.x > 0))),
        ("I(-(x > 0))", lambda d: -1 * (d.x > 0)),
        ("I(income**3)", lambda d: (1.0 * d.income) ** 3),
        ("income:I(income * income)", lambda d: (1.0 * d.income) ** 3),
        ("np.power(income, 4)", lambda d: (1.0 * d.income) ** 4),
        ("log(Solar.R)", lambda d: np.log(d.z + 5)),
        ("I(Q('a^b') * 2)", lambda d: 2 * d.z**3),
        ("scale(scale)", lambda d: (d.scale - d.scale.mean()) / d.scale.std()),
    ],
)
def test_a_term_has_the_value_that_it_has_in_r(terms_of, right, expected):
    wanted = np.asarray(expected(DATA), float)
    assert_allclose(terms_of(right, DATA), wanted[:, None], atol=1e-10 * abs(wanted).max())


@every_use
@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int16", "float16"])
def test_narrow_numbers_do_not_overflow(terms_of, dtype):
    found = terms_of("I(-age^3)", DATA.astype({"age": dtype}))
    assert_allclose(found[:, 0], -(DATA.age**3))


@every_use
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x | g", r"\| is another package"),
        ("x + i.k", r"Write C\(k\)|'i.k'"),
        ("c.x##c.z", "interaction as a:b"),
        ("s(x)", "for a spline"),
        ("factor(k)", r"Write C\(g\)"),
        ("as.factor(k)", r"Write C\(g\)"),
        ("I(g %in% c('a'))", "R's syntax"),
        ("x ~ z ~ k", "more than one ~"),
        ("x z", "between `x` and `z`"),
        ("log(agee)", "Did you mean 'age'"),
        ("x +", "Cannot use the formula"),
    ],
)
def test_foreign_syntax_is_refused_with_a_remedy(terms_of, right, message):
    with pytest.raises(InputError, match=message):
        terms_of(right, DATA)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + (1 | g)", r"\| is another package"),
        ("x + (x || g)", r"\| is another package"),
        ("x + offset(z)", r"no function offset\(\)"),
    ],
)
def test_covariates_have_no_random_effects_or_offsets(right, message):
    with pytest.raises(InputError, match=message):
        covariate_terms(right, DATA)


@every_use
@pytest.mark.parametrize(
    ("right", "message"),
    [("x^2", r"write I\(x\^2\)"), ("x - zz", "'zz' is not a column"), ("x %in% z", "in R it is")],
)
def test_what_is_seldom_meant_draws_a_warning(terms_of, right, message):
    with pytest.warns(DataWarning, match=message):
        terms_of(right, DATA)


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("age^2", DATA.age**2),
        ("I(age^2)", DATA.age**2),
        ("y - z", DATA.y - DATA.z),
        ("-y", -DATA.y),
    ],
)
def test_an_outcome_is_arithmetic(left, expected):
    assert_allclose(FormulaAnalysis(f"{left} ~ x")(DATA).model.endog, expected)


def test_a_dot_leaves_out_the_columns_of_the_outcome():
    fit = FormulaAnalysis("log(Solar.R) ~ . - y")(DATA[["y", "x", "Solar.R"]])
    assert list(fit.params.index) == ["Intercept", "x"]


def test_pooling_runs_python_and_keeps_integer_levels():
    fit = FormulaAnalysis("y ~ C(k) + I(1 * g.isin(['a'])) + {x.apply(lambda z: z^2)} + exp10(z)")(
        DATA
    )
    assert list(fit.params.index[1:3]) == ["C(k)[T.2]", "C(k)[T.3]"]
    assert_allclose(fit.model.exog[:, 3:], np.c_[DATA.g == "a", DATA.x**2, 10**DATA.z])
    with pytest.raises(InputError, match="not finite"):
        FormulaAnalysis("y ~ C(k.map({1: 'a', 2: 'b'}))")(DATA)


def test_reading_runs_nothing_and_a_stored_formula_is_only_arithmetic(tmp_path):
    code = f"y + open({str(tmp_path / 'made')!r}, 'w')"
    parse(f"scale({code}) ~ x", ["x"])
    with pytest.raises(InputError, match="only arithmetic"):
        Formula(f"scale({code})", {}, {}).evaluate(DATA)
    with pytest.raises(InputError, match="only arithmetic"):
        make_terms(as_table(DATA), f"scale({code}) ~ x")
    assert not list(tmp_path.iterdir())


def test_saved_centres_are_found_under_their_names():
    saved = Formula("center(`a^b`)", {"center(a_b)": {"center": 7.0}}, {})
    assert_allclose(saved.evaluate(DATA).iloc[:, 0], DATA["a^b"] - 7)


@pytest.mark.parametrize("outcome", ["y", "I(y > 1)"])
def test_units_do_not_matter(outcome):
    large = analyse(f"{outcome} ~ z + income + I(income^3)")
    small = analyse(f"{outcome} ~ z + I(income / 1e6) + I((income / 1e6)^3)")
    units = np.array([1, 1, 1e6, 1e18])
    for column, factor in [("estimate", units), ("std_error", units), ("df", 1)]:
        assert_allclose(pool(large)[column] * factor, pool(small)[column], rtol=1e-7)
    assert_allclose(pool_d1(large), pool_d1(small), rtol=1e-6)
    assert_allclose(
        pool_d1(large, "I(income^3)").p_value, pool_d1(small, small[0].params.index[3])[3]
    )


@pytest.mark.parametrize("right", ["x + g", "0 + g + x", "0 + x"])
def test_results_are_whole_statsmodels_results(right):
    linear, logistic = (FormulaAnalysis(f"{left} ~ {right}")(DATA) for left in ("y", "I(y > 1)"))
    design = linear.model.data.orig_exog
    ols = sm.OLS(DATA.y, design).fit()
    glm = sm.GLM(1.0 * (DATA.y > 1), design, sm.families.Binomial()).fit()
    for ours, theirs, names in [
        (linear, ols, ["rsquared_adj", "fvalue", "HC3_se", "condition_number"]),
        (logistic, glm, ["deviance", "llnull", "resid_pearson"]),
    ]:
        for name in ["params", "bse", "pvalues", "aic", "df_resid", "fittedvalues", *names]:
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
        assert_allclose(ours.predict(design), theirs.predict(design), rtol=1e-6)
        leverages = (fit.get_influence().hat_matrix_diag for fit in (ours, theirs))
        assert_allclose(*leverages, rtol=1e-4)
        assert "Df Residuals" in str(ours.summary())


@pytest.mark.parametrize(
    "term", ["center(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3) - 1"]
)
def test_a_basis_is_the_same_in_every_table(term):
    fits = analyse(f"y ~ {term}")
    for fit in fits[1:]:  # the rows from 20 on are the same in all tables
        assert_allclose(fit.model.exog[20:], fits[0].model.exog[20:])


def test_a_reference_that_differs_is_refused():
    tables = [DATA.assign(g=np.where(DATA.z > 0, "c", other)) for other in "ab"]
    with pytest.raises(InputError, match="'g' has the levels 'a', 'c' in imputation 1"):
        pool(analyse("y ~ g", tables))


def test_a_level_of_one_row_is_separated_however_many_rows_there_are():
    table = completed(n=50_000).assign(rare=lambda t: t.y == t.y.max())
    with pytest.warns(DataWarning, match="'rare' predict the outcome perfectly"):
        FormulaAnalysis("I(y > 1) ~ x + rare")(table)


def test_one_family_serves_all_tables():
    two = DATA.assign(k=DATA.k.clip(1, 2))
    assert all(hasattr(fit, "rsquared") for fit in analyse("k ~ x", [DATA, two]))
    with pytest.raises(InputError, match="two values in every table"):
        analyse("k ~ x", [two, DATA])


def test_rows_that_stay_incomplete_are_counted():
    with pytest.warns(DataWarning, match="leaves out 40 of 120 rows, in which 'z'"):
        analyse("y ~ z", [DATA.assign(z=DATA.z.mask(DATA.k == 1))])


@pytest.mark.parametrize(
    ("code", "meaning"),
    [
        (lambda high: np.where(high, "dead", "alive"), "dead (not alive)"),
        (lambda high: pd.Categorical.from_codes(1 * high, ["z", "a"]), "a (not z)"),
        (lambda high: high, "True (not False)"),
        (lambda high: high + 1, "2 (not 1)"),
    ],
)
def test_a_logistic_result_names_its_event(code, meaning):
    pooled = pool(analyse("s ~ x", [table.assign(s=code(table.y > 1)) for table in TABLES]))
    assert isinstance(pooled, pd.DataFrame)
    assert f"log odds of s = {meaning}" in repr(pooled)
    assert pooled.conf_low["x"] > 0


def test_a_rare_strong_predictor_has_a_hazard_ratio():
    """Newton's plain steps from zero run away on these."""
    rng = np.random.default_rng(0)
    rare = np.arange(1000) < 40
    data = pd.DataFrame({"time": rng.exponential(np.where(rare, np.exp(-3), 1)), "rare": rare * 1})
    fit = FormulaAnalysis("Surv(time, event) ~ rare", None)(data.assign(event=1))
    assert abs(fit.params[0] - 3) < 4 * fit.bse[0] < 1
