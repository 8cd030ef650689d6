"""A streamed run gives the posterior and the imputations of the in-memory run."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxgibbs as jg
from jaxgibbs.plan.merging import merge, reduce_columns, standardised_plan
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.standardise import design_rows, observed_units
from tests.scaling.tables import FLAGS, RUN, assert_same_tables, numbers, table

pytestmark = pytest.mark.filterwarnings("ignore::jaxgibbs.ConvergenceWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("streamed") / "table.parquet"
    table().to_parquet(path, row_group_size=700)
    return path


@pytest.fixture(scope="module")
def in_memory(path):
    return jg.impute(jg.read_table(path), m=3, **RUN)


@pytest.fixture(scope="module")
def streamed(path):
    return jg.impute(path, m=3, memory="1MB", **RUN)


@given(st.integers(0, 99), st.lists(st.integers(1, 299), max_size=6), st.booleans())
def test_merged_chunks_give_the_plan_of_the_whole(seed, cuts, drop):
    matrix = numbers(300, seed).to_numpy() + np.array([0, 0, 1e9, 0])
    chunks = [chunk for chunk in np.split(matrix, sorted(cuts)) if len(chunk)]
    kept = [0, 2, 3] if drop else [0, 1, 2, 3]
    parts = [reduce_columns(list(chunk.T), len(chunk)) for chunk in chunks]
    plan, units = standardised_plan(merge([merge(parts[:2]), *parts[2:]]), kept)
    np.testing.assert_allclose(units, observed_units(matrix[:, kept], "abcd"[: len(kept)]), 1e-9)
    whole = make_plan(design_rows(matrix[:, kept], units, None), 1)
    for actual, expected in zip(plan, whole, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


def test_the_posterior_is_that_of_the_in_memory_run(streamed, in_memory):
    assert len(streamed._completions.surveyed.table.pieces) > 5
    assert streamed.fit._posterior.problem.schema == in_memory.fit._posterior.problem.schema
    for name, draws in in_memory.fit.draws.items():
        error = np.abs(streamed.fit.draws[name] - draws) / draws.std(axis=(0, 1))
        assert error.max() < 1e-5


def test_imputations_and_means_are_those_of_the_in_memory_run(streamed, in_memory):
    assert_same_tables(streamed[1], in_memory[1])
    assert_same_tables(pd.concat(streamed.batches(-1)), in_memory[2])
    assert_same_tables(streamed.mean(), in_memory.mean())
    pd.testing.assert_frame_equal(streamed.pool("a ~ b"), in_memory.pool("a ~ b"), rtol=1e-5)


def test_observed_cells_keep_their_bits_and_types(streamed):
    before, after = table(), streamed[0]
    assert after["d"].dtype == np.float32
    assert after["case"].dtype == np.int64
    for name in "abcd":
        seen = before[name].notna()
        assert after[name].notna().all()
        assert (after[name][seen] == before[name][seen]).all()


def test_imputations_do_not_depend_on_the_chunks(path, streamed):
    whole = jg.impute(path, m=3, stream=True, **RUN)
    assert len(whole._completions.surveyed.table.pieces) == 1
    assert_same_tables(whole[2], streamed[2])


@pytest.mark.parametrize("name", ["out.parquet", "out.csv.gz"])
def test_written_output_is_the_stacked_table(streamed, in_memory, tmp_path, name):
    for _ in range(2):  # the second replaces the first
        streamed.write(tmp_path / name, include_original=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert_same_tables(jg.read_table(tmp_path / name), in_memory.stacked(True))
    if name == "out.parquet":
        assert_same_tables(pd.read_parquet(tmp_path / name), in_memory.stacked(True))
        assert set(pd.read_parquet(tmp_path / name / "imputation-2")[".imp"]) == {2}


def test_cells_only_lists_exactly_the_imputed_cells(streamed, tmp_path):
    streamed.write(tmp_path / "cells", cells_only=True)
    cells = pd.read_parquet(tmp_path / "cells").query("`.imp` == 2")
    gaps = table()[["a", "b", "c", "d", "fixed"]].isna()
    expected = streamed[1][gaps.columns].astype(float).where(gaps).stack().dropna()
    assert list(zip(cells[".id"] - 1, cells["column"], strict=True)) == expected.index.tolist()
    assert cells["value"].tolist() == expected.tolist()


def test_a_fit_streams_new_rows_and_can_be_extended_and_saved(path, streamed, in_memory, tmp_path):
    assert_same_tables(streamed.fit.impute(3, path, seed=5)[0], in_memory[0])
    assert streamed.fit.extend(10).impute(2)[0]["a"].notna().all()
    streamed.fit.save(tmp_path / "fit.zip")
    assert_same_tables(jg.load(tmp_path / "fit.zip").impute(3, table(), seed=5)[0], in_memory[0])


def test_transformed_columns_stream_too(path):
    options = {"m": 2, "transforms": {"b": "log", "c": "sqrt"}, **RUN}
    streamed = jg.impute(path, memory="1MB", **options)
    assert_same_tables(streamed[1], jg.impute(table(), **options)[1])


def test_a_small_file_is_read_whole(path, in_memory):
    small = jg.impute(path, m=3, **RUN)
    assert type(small) is jg.Imputations
    pd.testing.assert_frame_equal(small[0], in_memory[0])


def test_the_command_streams_a_folder(cli, in_memory, tmp_path):
    frame = table()
    (tmp_path / "in").mkdir()
    for number, start in enumerate(range(0, len(frame), 500)):  # part.10 must follow part.9
        frame[start : start + 500].to_parquet(tmp_path / "in" / f"part.{number}.parquet")
    out = tmp_path / "out.parquet"
    flags = ["--memory", "1MB", "--progress", "--delta", "a=10", *FLAGS]
    status, _, err = cli("impute", tmp_path / "in", "-o", out, "-m", "3", *flags)
    assert status == 0, err
    assert all(text in err for text in ("Reading", "Imputing", "6,000 rows"))
    assert "Left missing: note." in err
    expected = in_memory.stacked()
    expected["a"] += 10 * np.tile(frame["a"].isna(), 3)
    assert_same_tables(pd.read_parquet(out), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out.parquet"]


def test_the_warnings_are_those_of_the_in_memory_run(tmp_path):
    frame = numbers(6000)
    frame["d"] = frame["a"] + 2 * frame["b"]
    frame.loc[5000, "c"] = -9999
    frame["early"], frame["late"] = np.random.default_rng(1).normal(size=(2, 6000))
    frame.loc[3000:, "early"] = frame.loc[:5990, "late"] = np.nan
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=500)
    said = []
    for stream in (False, True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jg.DataWarning)
            with pytest.raises(jg.InputError, match="`keep` is"):  # which spares sampling
                jg.sample(tmp_path / "t.parquet", stream=stream, memory="1MB", keep=["none"])
        said.append([str(w.message).replace("at least ", "") for w in caught])
    assert len(said[0]) >= 3
    assert set(said[0]) <= set(said[1])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"sex": ["f", "m"] * 3000}, {}, "categories such as 'sex'.*`exclude`.*`stream` off"),
        ({"flag": [0] * 5000 + [1] * 1000}, {}, "categories such as 'flag'"),
        ({"a": [*np.arange(5500) / 2, *[np.inf] * 500]}, {}, "'a' has.*infinite.*row 5500"),
        ({}, {"cluster": "a"}, "does not take `cluster`"),
        ({"b": np.arange(6000) % 9}, {"bounds": {"b": (0, None)}}, "tied on a bound.*'auto'"),
        ({"b": np.r_[1:5001, -1, 1:1000]}, {"transforms": {"b": "log"}}, "-1 in row 5000"),
        ({"b": np.arange(6000) % 9}, {"transforms": {"b": "sqrt"}}, "zeros of 'b'"),
        ({}, {"delta": {"a": np.zeros(6000)}}, "value for each row"),
        ({}, {"exclude": ["e"]}, "`exclude` names 'e'"),
        ({}, {"memory": "lots"}, "`memory` is 'lots'"),
    ],
)
def test_what_cannot_be_streamed_is_refused(tmp_path, change, options, message):
    numbers(6000).assign(**change).to_parquet(tmp_path / "t.parquet", row_group_size=1000)
    with pytest.raises(jg.InputError, match=message):
        jg.sample(tmp_path / "t.parquet", **{"stream": True, "memory": "1MB"} | options)


def test_a_table_that_neither_collapses_nor_fits_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    wide = np.where(rng.random((3000, 60)) < 0.2, np.nan, rng.normal(size=(3000, 60)))
    pd.DataFrame(wide).rename(columns=str).to_parquet(tmp_path / "t.parquet", row_group_size=100)
    message = r"neither collapses nor fits.*about 1\d\.\d MiB.*`memory`.*`exclude`.*`shard`"
    with pytest.raises(jg.InputError, match=message):
        jg.sample(tmp_path / "t.parquet", memory="1MB")


def test_output_never_replaces_the_input_or_a_strange_folder(path, streamed, tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    for target, message in [(path, "input"), (tmp_path, "other files"), ("t.xlsx", "Parquet")]:
        with pytest.raises(jg.InputError, match=message):
            streamed.write(target)
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_a_file_that_changes_between_the_passes_is_refused(tmp_path):
    table().to_parquet(tmp_path / "t.parquet")
    imputations = jg.impute(tmp_path / "t.parquet", m=1, stream=True, **RUN)
    table()[::-1].to_parquet(tmp_path / "t.parquet")
    with pytest.raises(jg.InputError, match="has changed"):
        imputations[0]
