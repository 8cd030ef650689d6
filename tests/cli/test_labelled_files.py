"""A labelled file is imputed and written alike by Python and the command line."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxgibbs as jg

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHORT = {"num_warmup": 4, "num_samples": 4, "max_sweeps": 8, "num_chains": 1, "seed": 1}
OPTIONS = {"keep_missing": {"income": ".a"}, "types": {"seen": "continuous"}, **SHORT}
READ = {"user_missing": True, "output_format": "dict"}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("labelled") / "in.dta"
    table = pd.DataFrame({"income": rng.normal(50, 5, 60), "smokes": rng.integers(0, 2, 60) * 1.0})
    table = table.assign(seen=rng.integers(700, 730, 60) * 1.0, left=21_000.0).astype(object)
    table.loc[1:3, "income"], table.loc[4:5, "income"], table.loc[6, "left"] = "a", "b", "c"
    table.loc[7:9, ["smokes", "seen"]] = None
    pyreadstat.write_dta(
        table,
        path,
        column_labels={"smokes": "Smokes daily"},
        variable_value_labels={"smokes": {0: "no", 1: "yes"}, "income": {"a": "Not applicable"}},
        missing_user_values={"income": ["a", "b"], "left": ["c"]},
        variable_format={"seen": "%tm", "left": "%tdnn/dd/CCYY", "income": "%6.1f"},
    )
    return path


@pytest.fixture(scope="module")
def imputations(path):
    with pytest.warns(jg.DataWarning, match="The gaps in 'left' stay missing"):
        return jg.impute(path, 2, **OPTIONS)


def check(out, path, original=0):
    (cells, new), (before, old) = (pyreadstat.read_dta(x, **READ) for x in (out, path))
    income, left = (np.array(cells[name], object).reshape(-1, 60) for name in ("income", "left"))
    assert (income[:, 1:4] == "a").all()
    assert (income[:original, 4:6] == "b").all()
    assert all(isinstance(cell, float) for cell in income[original:, 4:6].ravel())
    assert (left == np.array(before["left"], object)).all()
    for name, allowed in (("smokes", range(2)), ("seen", range(600, 830))):
        assert list(cells[name][-50:]) == list(before[name][-50:])
        assert set(cells[name][-60:]) <= set(allowed)
    assert new.variable_value_labels == old.variable_value_labels
    assert new.column_names_to_labels.items() >= old.column_names_to_labels.items()
    assert new.original_variable_types.items() >= old.original_variable_types.items()


@pytest.mark.parametrize("form", [{}, {"mean": True}, {"include_original": True}])
def test_python_writes_codes_labels_formats_and_kinds(imputations, path, tmp_path, form):
    imputations.write(tmp_path / "out.dta", **form)
    check(tmp_path / "out.dta", path, original=int("include_original" in form))


def test_a_loaded_fit_and_new_rows_do_too(imputations, path, tmp_path):
    imputations.fit.save(tmp_path / "fit.jg")
    fit = jg.load(tmp_path / "fit.jg")
    for data in (None, jg.read_table(path).iloc[:, ::-1]):
        fit.impute(2, data).write(tmp_path / "out.dta")
        check(tmp_path / "out.dta", path)


def test_imputed_dates_are_reported_as_dates(imputations):
    cells = imputations.cells(num_draws=40).query("column == 'seen'")
    assert all(dt.date(2010, 1, 1) < day < dt.date(2030, 1, 1) for day in cells["mean"])
    assert isinstance(imputations.fit.posterior_predictive(1, seed=1)["seen"][0], dt.date)
    assert "whose gaps stay" in repr(imputations)


@pytest.mark.parametrize("kind", ["income=.a", "income=Not applicable", ".a"])
def test_the_command_writes_what_python_does(cli, imputations, path, tmp_path, kind):
    flags = [x for name, value in SHORT.items() for x in (f"--{name}".replace("_", "-"), value)]
    flags += ["-m", 2, "--keep-missing", kind, "--type", "seen=continuous"]
    status, _, said = cli("impute", path, "-o", tmp_path / "a.dta", *flags)
    assert (status, "3 of .a (Not applicable)" in said) == (0, True)
    imputations.write(tmp_path / "b.dta")
    assert pd.read_stata(tmp_path / "a.dta", convert_categoricals=False).equals(
        pd.read_stata(tmp_path / "b.dta", convert_categoricals=False)
    )
    check(tmp_path / "a.dta", path)


def test_a_column_that_spss_calls_nominal_is_filled_with_its_codes(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=60), "region": rng.choice([1.0, 5, 9], 60)})
    table.loc[:9, "region"] = None
    measures = dict.fromkeys(table, "nominal")
    pyreadstat.write_sav(table, tmp_path / "in.sav", variable_measure=measures)
    assert set(jg.impute(tmp_path / "in.sav", 1, **SHORT)[0]["region"]) == {1, 5, 9}


def test_inspect_shows_labels_and_kinds(cli, path):
    income, smokes, *_ = json.loads(cli("inspect", path, "--json")[1])["columns"]
    assert income["missing_kinds"][0] == {"code": ".a", "label": "Not applicable", "cells": 3}
    assert smokes["label"] == "Smokes daily"
    assert "3  .a  Not applicable" in cli("inspect", path)[1]
