"""What an analyst does with imputations. Every table models four columns, to share programs."""

import pickle
import subprocess
import warnings
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxgibbs as jg
from jaxgibbs.results.uncertainty import RunningSummary
from tests.machine import rscript_with_mice

SIGMA = 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal([0.0, 0, 20, 40], SIGMA, 200)
    values[rng.random(values.shape) < [0.25, 0.15, 0.15, 0]] = np.nan
    return pd.DataFrame(values, [f"case {i}" for i in range(200)], ["y", "x", "u", "v"])


@pytest.fixture(scope="module")
def imputations(data):
    return jg.impute(data, m=5, seed=1)


def test_a_formula_pools_as_its_statsmodels_fit_does(imputations):
    expected = imputations.pool(lambda table: smf.ols("y ~ x + u", table).fit())
    assert_frame_equal(imputations.pool("y ~ x + u"), expected)
    logistic = imputations.pool(
        lambda table: smf.logit("high ~ x", table.assign(high=(table.y > 0) * 1)).fit(disp=0)
    )
    assert_allclose(imputations.pool("I(y > 0) ~ x"), logistic, rtol=1e-4)


def test_pooled_regression_on_a_complete_predictor_agrees_with_complete_cases(data):
    """Rows that lack only the outcome add nothing, so pooling must undo their false precision."""
    outcome_only = data.dropna(subset=["x", "u"])
    m, exact = 200, smf.ols("y ~ x + u + v", outcome_only).fit()
    pooled = jg.impute(outcome_only, m, seed=2, prior=jg.priors.Jeffreys()).pool("y ~ x + u + v")
    assert (abs(pooled.estimate - exact.params) < 4 * pooled.mc_error).all()
    error_of_ratio = pooled.fmi / np.sqrt(2 * (m - 1))
    assert (abs(pooled.std_error / exact.bse - 1) < 4 * error_of_ratio).all()


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ("y ~ xx", "Did you mean 'x'"),
        ("x + u", "no outcome"),
        ("y ~ (x", "Cannot use the formula"),
        ("y ~ x + I(2 * x)", "repeat earlier"),
        ("log(y) ~ x", "not finite"),
        ("I(x > 0) ~ x", "separate the outcome"),
        (3, "formula such as"),
    ],
)
def test_a_bad_analysis_is_explained(imputations, analysis, message):
    with pytest.raises(jg.InputError, match=message):
        imputations.pool(analysis)


def test_a_term_that_separates_some_rows_gets_a_warning(imputations):
    with pytest.warns(jg.DataWarning, match=r"'I\(y > 1\)' predict the outcome perfectly"):
        imputations.pool("I(y > 0) ~ x + I(y > 1)")


def test_stacked_tables_follow_mice(data, imputations, tmp_path):
    stacked = imputations.stacked(include_original=True)
    assert list(stacked) == [".imp", ".id", ".rownames", *data]
    assert stacked[".imp"].tolist() == np.repeat(range(6), 200).tolist()
    assert stacked[".id"].tolist() == [*range(1, 201)] * 6
    assert_allclose(stacked.iloc[:, 3:], np.vstack([data, *imputations]), rtol=0)
    imputations.write(tmp_path / "long.parquet")
    assert_frame_equal(pd.read_parquet(tmp_path / "long.parquet"), imputations.stacked())
    from_polars = jg.impute(pl.from_pandas(data), m=5, seed=1).stacked()
    assert_frame_equal(from_polars, imputations.stacked().drop(columns=".rownames"))
    with pytest.raises(jg.InputError, match=r"already has a column '\.id'"):
        imputations.fit.impute(2, data.assign(**{".id": 1})).stacked()


def test_r_mice_loads_the_stacked_tables_and_pools_them_alike(imputations, tmp_path):
    if not (rscript := rscript_with_mice()):
        pytest.skip("R with mice is not on PATH or in RSCRIPT")
    imputations.stacked(include_original=True).to_csv(tmp_path / "long.csv", index=False)
    script = """
        library(mice); imp <- as.mids(read.csv("long.csv"))
        full <- with(imp, lm(y ~ x + u + v)); small <- with(imp, lm(y ~ x))
        write.csv(summary(pool(full), "all", conf.int = TRUE), "pooled.csv")
        write(c(D1(full, small)$result, pool.r.squared(full)), "rest.txt", 1)
    """
    subprocess.run([rscript, "-e", script], cwd=tmp_path, check=True, capture_output=True)
    results = imputations.analyze("y ~ x + u + v")
    theirs = pd.read_csv(tmp_path / "pooled.csv").rename(columns=lambda x: x.replace(".", "_"))
    ours = jg.pool(results).drop(columns="mc_error")
    assert_allclose(ours, theirs[ours.columns], rtol=1e-8)
    rest = [*jg.analysis.pool_d1(results, ["u", "v"]), *jg.analysis.pool_r_squared(results)]
    assert_allclose(rest, np.loadtxt(tmp_path / "rest.txt"), rtol=1e-4)


def test_cells_match_the_conditional_normal(data, imputations):
    cells = imputations.cells(prob=0.9, num_draws=1000)
    assert list(cells) == ["row", "column", "mean", "sd", "low", "high"]
    gaps = data.isna().stack()
    assert list(zip(cells.row, cells.column, strict=True)) == gaps[gaps].index.tolist()
    assert_allclose(cells["mean"], imputations.mean().to_numpy()[data.isna()])

    alone = data.index[data.y.isna() & (data.isna().sum(axis=1) == 1)]
    own = cells[cells.row.isin(alone)]
    theta = imputations.fit.draws["theta"].reshape(-1, 4)
    omega = np.linalg.inv(imputations.fit.draws["Sigma"].reshape(-1, 4, 4))
    residuals = data.loc[alone].to_numpy()[:, None, 1:] - theta[:, 1:]
    means = theta[:, 0] - (residuals * omega[:, 0, 1:]).sum(axis=2) / omega[:, 0, 0]
    sd = np.sqrt(means.var(axis=1) + (1 / omega[:, 0, 0]).mean())
    assert_allclose(own.sd, sd, rtol=4.5 / np.sqrt(2 * 1000))
    assert_allclose(((own.high - own.low) / sd).mean(), 2 * 1.645, rtol=0.02)


@pytest.mark.parametrize(("count", "prob"), [(39, 0.95), (400, 0.95), (100, 0.5), (3, 0.1)])
def test_running_summary_equals_that_of_all_draws(count, prob):
    draws, summary = np.random.default_rng(0).normal(size=(count, 7)), RunningSummary(count, prob)
    for values in draws:
        summary.add(values)
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="weibull")
    assert_allclose(list(summary.figures().values()), [draws.mean(0), draws.std(0, ddof=1), *ends])


def test_too_few_draws_for_an_interval_are_refused(imputations):
    with pytest.raises(jg.InputError, match="at least 39"):
        imputations.cells(num_draws=38)


def test_delta_and_keep_missing_change_only_imputed_cells(data, imputations):
    first_half = np.arange(200) < 100
    delta = {"y": -2.0, "x": (np.where(first_half, 1.0, 0.0), 3.0)}
    changed = jg.impute(data, 5, seed=1, delta=delta, keep_missing={"u": first_half})
    plain, gaps = imputations[3], data.isna()
    expected = plain.assign(
        y=plain.y - 2 * gaps.y,
        x=plain.x.where(~gaps.x, 3 * plain.x + first_half),
        u=plain.u.mask(gaps.u & first_half),
    )
    assert_frame_equal(changed[3], expected)
    cells = changed.cells(num_draws=40)
    assert_allclose(cells["mean"], changed.mean().to_numpy()[gaps & expected.notna()])
    assert "shifted by -2" in repr(changed)
    assert not changed.fit.impute(1, data.iloc[:50])[0].isna().any().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": {"y": "much"}}, "finite number"),
        ({"delta": {"y": np.zeros(3)}}, "each of the 200 rows"),
        ({"delta": {"note": 1}}, "not a modelled column of numbers"),
        ({"delta": 2}, "Give a dict"),
        ({"derived": {"sum": "x + y"}}, "no function"),
        ({"derived": {7: len}}, "not a column"),
        ({"derived": {"sum": len}}, "one for each of the 200 rows"),
        ({"derived": {"sum": lambda table: table["z"]}}, "KeyError"),
        ({"derived": {"sum": lambda table: table.x / 0}}, "infinite"),
    ],
)
def test_bad_finishing_options_are_explained(data, options, message):
    with pytest.raises(jg.InputError, match=message), warnings.catch_warnings():  # noqa: PT012
        warnings.simplefilter("ignore")
        jg.impute(data.assign(note="same", sum=np.nan), 1, seed=1, **options)[0]


def test_derived_columns_are_recomputed_in_order_where_missing(data, imputations, tmp_path):
    recorded = (data.x * data.u).round(1)
    table = data.assign(product=recorded, sign=pd.cut(recorded, [-99, 0, 99], labels=["-", "+"]))
    derived = {
        "product": lambda t: t.x * t.u,
        "sign": lambda t: pd.cut(t["product"], [-999, 0, 999], labels=["-", "+"]),
    }
    result = jg.impute(table, 5, seed=1, derived=derived)
    assert result.fit.columns == list(data)
    completed, plain = result[0], imputations[0]
    assert_allclose(completed["product"], recorded.fillna(plain.x * plain.u))
    assert completed.sign.dtype == table.sign.dtype
    assert ((completed.sign == "+") == (completed["product"] > 0)).all()
    cells = result.cells(num_draws=40)
    assert len(cells) == table.isna().sum().sum()
    assert (cells.sd[cells.column == "product"] > 0).all()
    assert cells.probability[cells.column == "sign"].between(0.5, 1).all()

    result.fit.save(tmp_path / "fit")
    again = jg.load(tmp_path / "fit", derived=derived).impute(5, seed=1)
    assert_frame_equal(again[0], completed)
    with pytest.raises(jg.InputError, match="Pass it again"):
        jg.load(tmp_path / "fit").impute(1)[0]


def test_negative_imputations_of_a_non_negative_column_warn_once(data):
    with pytest.warns(jg.DataWarning, match="'y', where .*bounds.*transforms.*empirical") as caught:
        result = jg.impute(data.assign(y=np.exp(data.y)), 5, seed=1, model="normal")
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", jg.DataWarning)
        assert min(table.y.min() for table in pickle.loads(pickle.dumps(result))) < 0
        jg.impute(
            data.assign(y=np.exp(data.y)), 5, seed=1, model="normal", keep_missing={"y": True}
        )[0]
    assert "Negative values" in repr(result)


def test_tipping_point_is_where_the_interval_meets_the_null(data, imputations):
    def mean_of_y(table):
        return table.y.mean(), table.y.var() / len(table)

    tipping = imputations.tipping_point(mean_of_y, "y", np.linspace(-2, 2, 21))
    assert_allclose(tipping.table.iloc[10, :9].astype(float), imputations.pool(mean_of_y).iloc[0])
    assert_allclose(np.diff(tipping.table.estimate), 0.2 * data.y.isna().mean())
    down, up = tipping.points
    assert abs(jg.impute(data, 5, seed=1, delta={"y": up}).pool(mean_of_y).conf_low[0]) < 1e-3
    shifts = tipping.table.index
    assert tipping.table.excludes_null.tolist() == ((shifts < down) | (shifts > up)).tolist()
    assert f"{up:.3g}" in repr(tipping)
    plt.close(tipping.plot())

    some = imputations.tipping_point(mean_of_y, "y", [0, 1], rows=data.v > 40)
    assert_allclose(np.diff(some.table.estimate), (data.y.isna() & (data.v > 40)).mean())
    for arguments, message in [(("y ~ x + u", "y"), "Give `term`"), (("y ~ x", "v"), "no missing")]:
        with pytest.raises(jg.InputError, match=message):
            imputations.tipping_point(*arguments)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_report_is_self_contained_and_keeps_names_as_text(data, tmp_path):
    names = [
        "<script>alert(1)</script>",
        '"><iframe src=x>',
        "{{ 7 * 7 }} $\\frac$",
        "\x1b[31m体重",
    ]
    table = data.set_axis(names, axis=1).assign(**{"<u>empty": np.nan})
    table.attrs["notes"] = ["Read from <marquee>."]
    with pytest.warns(jg.DataWarning, match="empty"):
        result = jg.impute(table, 3, seed=4321)
    figures = plt.get_fignums()
    result.report(tmp_path / "report.html")
    assert plt.get_fignums() == figures
    page, notebook = Page((tmp_path / "report.html").read_text("utf-8")), Page(result._repr_html_())
    assert not (page.tags | notebook.tags) & {"script", "iframe", "marquee", "u", "link"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 4
    for text in [*names, "Read from <marquee>.", "seed 4321", jg.__version__, "Huang-Wand"]:
        assert text in page.text
    assert names[0] in notebook.text
    assert "\x1b" not in repr(result)
    with pytest.raises(jg.InputError, match="does not exist"):
        result.report(tmp_path / "absent" / "report.html")


def test_report_survives_a_column_that_varies_by_rounding_only(data, tmp_path):
    table = data.assign(u=(7 * data.u / data.u), constant=np.where(data.x.isna(), np.nan, 3))
    assert table.u.nunique() > 2
    result = jg.impute(table, 2, seed=1, types={"u": "continuous"})
    result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 4
    constants = result.cells(num_draws=40).query("column == 'constant'")
    assert_allclose(constants[["mean", "sd"]], [[3, 0]] * data.x.isna().sum())


@pytest.mark.slow
def test_categories_get_modes_error_rates_and_a_place_in_the_report(data, tmp_path):
    levels = np.array(["<b>low</b>", "high"], object)[(data.y > 0).astype(int)]
    table = data.assign(y=pd.Series(levels, data.index).mask(data.y.isna()))
    options = {"seed": 1, "bounds": {"x": (-10, None)}}
    result = jg.impute(table, 3, **options)
    cells = result.cells(num_draws=100).query("column == 'y'")
    assert cells["mode"].tolist() == result.mean().y[data.y.isna()].tolist()
    assert cells.probability.between(0.3, 1).all()
    assert cells["mean"].isna().all()
    assert result.pool("y ~ x").loc["x", "conf_low"] > 0  # "high" sorts last, so it is the event

    result.report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text())
    assert "b" not in page.tags
    assert "<b>low</b>" in page.text
    assert "x was bounded below by -10" in page.text

    errors = jg.evaluate(table, 0.4, columns=["y"], repeats=1, **options).errors
    assert errors.error_rate["y"] < errors.baseline_error_rate["y"]
    filled = jg.GibbsImputer(random_state=1, bounds=options["bounds"]).fit_transform(table)
    assert set(filled.y) == set(levels)
    assert (filled.y[cells.row] == cells["mode"].to_numpy()).mean() > 0.8


@pytest.mark.slow
def test_analyze_command_gives_the_pooled_and_the_complete_case_fit(cli, data, tmp_path):
    data.to_csv(source := tmp_path / "data.csv", index=False)
    status, out, _ = cli("analyze", source, "y ~ x", "-m", 5, "--seed", 1, "-o", tmp_path / "t.csv")
    assert status == 0
    assert f"the {len(data.dropna(subset=['y', 'x']))} complete cases" in out
    written = pd.read_csv(tmp_path / "t.csv", index_col="term")
    expected = jg.impute(jg.read_table(source), 5, seed=1, analysis="y ~ x").pool()
    assert_allclose(written[expected.columns], expected)
    assert_allclose(written.complete_estimate, smf.ols("y ~ x", data).fit().params)
    assert "Logistic regression" in cli("analyze", source, "I(y > 0) ~ x", "-m", 2)[1]


def test_analyze_command_refuses_bad_input_and_says_when_it_cannot_hold_the_formula(
    cli, data, tmp_path
):
    data.to_csv(source := tmp_path / "data.csv", index=False)
    given = "-m", 5, "--seed", 1, "--model", "normal", "-o", tmp_path / "t.csv"
    status, _, said = cli("analyze", source, "y ~ x", *given)
    assert (status, "Imputing without regard to the formula" in said) == (0, True)
    expected = jg.impute(jg.read_table(source), 5, seed=1, model="normal").pool("y ~ x")
    assert_allclose(pd.read_csv(tmp_path / "t.csv")[expected.columns], expected)
    for arguments in (["y ~ w"], ["y ~ x", "-m", 1], ["y ~ x", "--family", "logistic"]):
        status, out, messages = cli("analyze", source, *arguments)
        assert (status, out, messages.count("Error:")) == (2, "", 1)


def test_writing_takes_the_keywords_of_streamed_imputations(imputations, data, tmp_path):
    imputations.write(path := tmp_path / "out.parquet", mean=True)
    assert_frame_equal(pd.read_parquet(path), imputations.mean())
    imputations.write(path, include_original=True)
    assert_frame_equal(pd.read_parquet(path), imputations.stacked(include_original=True))
    with pytest.raises(jg.InputError, match="Choose one"):
        imputations.write(path, mean=True, include_original=True)
    noted = jg.impute(data.assign(note="=1+1"), m=2, seed=1)
    noted.write(tmp_path / "out.csv", safe_text=True)
    assert set(pd.read_csv(tmp_path / "out.csv").note) == {"'=1+1"}
