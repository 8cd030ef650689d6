"""Hiding cells, scoring their imputations, and Little's test."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

import jaxgibbs as jg
from jaxgibbs.studies import downstream, hide, little_test
from jaxgibbs.tables import as_table

SIGMA = 0.8 ** np.abs(np.subtract.outer(range(4), range(4)))


def normal_table(rows=200, seed=0):
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(4), SIGMA, rows)
    return pd.DataFrame(values, columns=list("abcd"))


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.copy,
        pd.DataFrame.to_numpy,
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: np.ma.masked_invalid(frame.to_numpy()),
        lambda frame: frame.to_numpy().tolist(),
    ],
)
def test_hide_returns_the_same_kind_and_leaves_the_input(convert):
    frame = normal_table().assign(d=np.arange(200) % 17)
    frame.loc[:49, "a"] = np.nan
    given = convert(frame)
    damaged = hide(given, 0.2, seed=1)
    assert type(damaged) is type(given)
    before, after = (as_table(x).to_pandas().astype(float).to_numpy() for x in (given, damaged))
    assert_array_equal(before, frame)
    assert np.isnan(after).sum(axis=0).tolist() == [50 + 30, 40, 40, 40]
    assert_array_equal(after, hide(frame, 0.2, seed=1))
    assert_array_equal(after[~np.isnan(after)], before[~np.isnan(after)])


@pytest.mark.parametrize(
    ("mechanism", "driver", "slopes"),
    [("mcar", None, 0), ("mar", "b", [0, 1.5]), ("mnar", None, [1.5, 0])],
)
def test_hiding_depends_on_what_the_mechanism_says(mechanism, driver, slopes):
    import statsmodels.api as sm

    frame = normal_table(5000)
    damaged = hide(frame, 0.3, mechanism, columns=["a"], driver=driver, seed=1)
    assert damaged.isna().sum().tolist() == [1500, 0, 0, 0]
    fit = sm.Logit(damaged.a.isna(), sm.add_constant(frame[["a", "b"]])).fit(disp=0)
    assert (abs(fit.params[1:] - slopes) < 4 * fit.bse[1:]).all()


def test_at_random_keeps_one_column_whole():
    assert sorted(hide(normal_table(), 0.2, "mar", seed=1).isna().sum()) == [0, 40, 40, 40]


def test_errors_and_coverage_are_those_of_the_true_model():
    frame = normal_table(250)
    evaluation = jg.evaluate(frame, 0.2, columns=["b"], repeats=4, prob=0.8, seed=1)
    errors, cells = evaluation.errors.loc["b"], evaluation.cells
    assert errors.hidden == 50
    assert_array_equal(cells.true, frame.b[cells.row])
    distinct, sd = cells.row.nunique(), np.linalg.inv(SIGMA)[1, 1] ** -0.5
    assert errors.rmse == pytest.approx(sd, rel=4 / np.sqrt(2 * distinct))
    assert errors.baseline_rmse == pytest.approx(1, rel=4 / np.sqrt(2 * distinct))
    assert errors.coverage == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / distinct))
    assert errors.width == pytest.approx(2 * stats.norm.ppf(0.9) * sd, rel=4 / np.sqrt(2 * 200))
    first = cells[cells.repeat == 0]
    assert_allclose(first.baseline, frame.b.drop(first.row).mean())
    again = jg.evaluate(frame, 0.2, columns=["b"], repeats=1, prob=0.8, seed=1)
    assert_frame_equal(again.cells, first)
    plt.close(evaluation.plot())


def test_downstream_fits_see_neither_test_rows_nor_the_target(monkeypatch):
    frame = normal_table().assign(y=lambda t: t.sum(axis=1))
    seen, splits, split = [], [], downstream.Task._split

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            seen.append(X)
            return self

        def predict(self, X):
            seen.append(X)
            return X.sum(axis=1)

    def fixed_split(*arguments):
        splits.append(split(*arguments))
        return splits[0]

    def designs(table):
        seen.clear()
        jg.evaluate(table, target="y", exclude="y", estimators={"spy": Spy()}, repeats=1, seed=1)
        return list(seen)

    monkeypatch.setattr(downstream.Task, "_split", fixed_split)
    before = designs(frame)
    train, test = splits[0]
    assert (len(train), len(test), len({*train, *test})) == (150, 50, 200)
    changed = frame.assign(y=frame.y[::-1].to_numpy())
    changed.iloc[test[1:], :4] += 5
    after = designs(changed)
    assert len(after) == 8
    for method in range(4):
        assert_array_equal(before[2 * method], after[2 * method])
    assert_array_equal(before[-1][0], after[-1][0])  # the one test row that was left alone
    assert not np.array_equal(before[-1], after[-1])


def test_bayesian_imputation_predicts_better_than_the_mean():
    frame = normal_table().assign(y=lambda t: t.a - 2 * t.c)
    linear = {"linear": LinearRegression()}
    scores = jg.evaluate(frame, target="y", exclude=["y"], estimators=linear, repeats=3, seed=1)
    scores = scores.scores.loc["linear"]
    assert_allclose(scores[["original", "listwise"]], 1)
    assert scores["mean"] < scores["bayes"] < 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fraction": 20}, "between 0 and 1"),
        ({"fraction": 1e-6}, "hides no cell"),
        ({"mechanism": "MAR!"}, "Choose from"),
        ({"driver": "a"}, "Set `mechanism`"),
        ({"mechanism": "mar", "driver": "a", "columns": ["a"]}, "not among"),
        ({"target": "a", "columns": ["a"]}, "cannot be hidden"),
        ({"target": "e"}, "not a column"),
        ({"target": "a", "keep_missing": {"b": True}}, "certain rows"),
        ({"repeats": 0}, "whole number"),
    ],
)
def test_bad_choices_are_explained(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.evaluate(normal_table(), **options)


def test_littles_test_is_the_two_sample_test_for_one_incomplete_column():
    """It is then n times the squared correlation of the complete column with the gaps."""
    frame = hide(normal_table()[["a", "b"]], 0.3, "mar", driver="a", seed=1)
    test = little_test(frame)
    assert (test.df, test.num_patterns) == (1, 2)
    assert test.statistic == pytest.approx(200 * frame.a.corr(frame.b.isna()) ** 2, rel=1e-6)
    assert test.p_value < 1e-6
    with pytest.raises(jg.InputError, match="missing cell"):
        little_test(normal_table())


def test_littles_test_has_uniform_p_values_under_mcar():
    tests = [little_test(hide(normal_table(seed=seed), 0.2, seed=seed)) for seed in range(40)]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.001


def test_evaluate_command(cli, tmp_path):
    frame = hide(normal_table(), 0.1, seed=1).assign(kind=np.where(normal_table().a > 0, "p", "q"))
    frame.to_csv(source := tmp_path / "data.csv", index=False)
    flags = ["--target", "kind", "--exclude", "kind", "--repeats", 1, "--seed", 1]
    status, out, _ = cli("evaluate", source, *flags, "-o", tmp_path / "errors.csv")
    assert status == 0
    for text in ("coverage", "Accuracy for kind", "forest", "listwise", "chi-square"):
        assert text in out
    errors = pd.read_csv(tmp_path / "errors.csv")
    assert errors.hidden.tolist() == [36] * 4
    assert (errors.mae < errors.baseline_mae).all()
    assert cli("evaluate", source, "--plot", tmp_path / "plot.txt")[0] == 2
