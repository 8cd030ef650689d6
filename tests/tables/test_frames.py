"""Every kind of table comes back as it went in, with its gaps filled."""

import copy
import datetime as dt
import io
import json
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import polars.testing
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxgibbs.errors import InputError
from jaxgibbs.tables import (
    as_table,
    encode,
    infer_schema,
    table_from_record,
    table_to_record,
)
from tests.problems import decode

NAN = np.nan
X = [0.1, None, 2.7, 1 / 3, -4.0, 9.5]
TEXT = ["b", "a", None, "a", "b", "c"]
WHOLE = [3, 5, 8, None, 2, 9]
FLAGS = [True, None, False, True, True, False]
FLOATS = np.array([X, WHOLE], dtype=float).T


def mixed():
    return pd.DataFrame(
        {
            "x": X,
            "single": np.array(X, dtype="float32"),
            "Float64": pd.array(X, "Float64"),
            "Int16": pd.array(WHOLE, "Int16"),
            "boolean": pd.array(FLAGS, "boolean"),
            "text": TEXT,
            "string": pd.array(TEXT, "string[python]"),
            "ordered": pd.Categorical(TEXT, ["c", "unused", "b", "a"], ordered=True),
            "arrow_int": pd.array(WHOLE, "int64[pyarrow]"),
            "arrow_text": pd.array(TEXT, pd.ArrowDtype(pa.string())),
            "constant": [7, 7, None, 7, 7, 7],
            "big": pd.array([2**53 + 1, None, 2**60 + 1, 1, 2, 3], "Int64"),
            "when": pd.date_range("2020-01-01", periods=6, tz="Europe/Paris"),
            "code": ["007", "008", None, "010", "011", "012"],
        }
    )


def unusual():
    codes = pa.array(TEXT).dictionary_encode()
    columns = {
        "objects": pd.Series([1.5, None, pd.NA, 2, NAN, 4.25], dtype=object),
        "flags": pd.Series(FLAGS, dtype=object),
        "spelled": pd.Series(["1.50", "n/a", " 2", None, "3e0", ""], dtype=object),
        "decimal": [None if x is None else Decimal(x) / 4 for x in WHOLE],
        "bins": pd.cut(FLOATS[:, 0], [-5, 0, 1, 10]),
        "sparse": pd.arrays.SparseArray(FLOATS[:, 0]),
        "dictionary": pd.arrays.ArrowExtensionArray(codes),
        "dates": [dt.date(2020, 1, day) for day in range(1, 7)],
        "months": pd.period_range("2020-01", periods=6, freq="M"),
        "lists": [[1], [2, 3], None, [], [4], {"a": 1}],
    }
    frame = pd.DataFrame(columns).set_axis(pd.date_range("2021", periods=6, name="day"))
    frame.attrs["source"] = "survey"
    return frame


def polars_frame():
    return pl.DataFrame(
        {
            "x": pl.Series([0.1, None, NAN, 2.0, 3.0, 4.0], dtype=pl.Float32),
            "whole": pl.Series(WHOLE, dtype=pl.UInt8),
            "flag": FLAGS,
            "text": TEXT,
            "category": pl.Series(TEXT, dtype=pl.Categorical),
            "enum": pl.Series(TEXT, dtype=pl.Enum(["c", "unused", "b", "a"])),
            "decimal": pl.Series(WHOLE).cast(pl.Decimal(8, 2)),
            "day": [dt.date(2020, 1, 1)] * 6,
            "lists": [[1], [2], None, [3], [4], [5]],
            "empty": [None] * 6,
        }
    )


def arrow_table():
    chunks = [pa.array(TEXT[:3]).dictionary_encode(), pa.array(TEXT[3:]).dictionary_encode()]
    columns = [X, WHOLE, FLAGS, pa.array(TEXT, pa.string_view()), pa.chunked_array(chunks)]
    return pa.table(columns, names=["x", "x", "flag", "view", "chunks"], metadata={"k": "v"})


def relabelled(columns, index):
    return lambda: pd.DataFrame(FLOATS, index, columns)


KINDS = {
    "pandas": mixed,
    "pandas unusual": unusual,
    "integer labels": relabelled([7, 3], [5, 5, 1, 0, 9, 1]),
    "duplicate labels": relabelled(["a", "a"], list("zyxxwv")),
    "tuple labels": relabelled(
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["u", "v"]),
        pd.MultiIndex.from_product([["q", "p"], [3, 1, 2]], names=["g", None]),
    ),
    "series": lambda: pd.Series(X, list("abcdef"), name=("x", 1)),
    "unnamed series": lambda: pd.Series(X),
    "polars": polars_frame,
    "polars series": lambda: pl.Series("x", X),
    "arrow": arrow_table,
    "arrow batch": lambda: pa.record_batch({"x": X}),
    "numpy": FLOATS.copy,
    "numpy 1-d": lambda: FLOATS[:, 0].astype("float32"),
    "numpy big-endian": lambda: FLOATS.astype(">f8"),
    "numpy objects": lambda: np.array([X, TEXT], dtype=object).T,
    "numpy text": lambda: np.array(["a", "", "bb", "a", "bb", "a"]),
    "masked": lambda: np.ma.masked_invalid([[1.0, np.inf], [NAN, 2], [3, 5], [4, 9]]),
    "masked integers": lambda: np.ma.masked_equal([4, -99, 6, 9], -99),
    "jax": lambda: jax.device_put(FLOATS),
    "jax bfloat16": lambda: jax.device_put(FLOATS.astype(jax.numpy.bfloat16)),
    "lists": lambda: [list(row) for row in zip(X, WHOLE, TEXT, strict=True)],
}


def fill(data, value=1.0, **options):
    table = as_table(data)
    schema = infer_schema(table, **options)
    return decode(schema, table, np.full((table.num_rows, len(schema.modelled)), value))


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pl.DataFrame):
        polars.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pa.Table | pa.RecordBatch | pl.Series):
        assert found.equals(expected)
    else:
        assert repr(found) == repr(expected)


def types_of(data):
    return next((getattr(data, x) for x in ("dtype", "schema", "dtypes") if hasattr(data, x)), None)


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_same_kind_comes_back_complete(make):
    data = make()
    table = as_table(data)
    schema = infer_schema(table)
    before = encode(schema, table)
    assert np.isnan(before).any()
    result = fill(data)
    assert type(result) is type(data)
    assert str(types_of(result)) == str(types_of(data))
    after = as_table(result)
    assert (after.labels, after.flat) == (table.labels, table.flat)
    assert after.index.equals(table.index)
    np.testing.assert_array_equal(encode(schema, after), np.nan_to_num(before, nan=1))
    for column in schema.columns:
        if column.type == "passed":
            assert_same(after.column(column.position), table.column(column.position))
    assert_same(data, make())
    assert_same(fill(data, NAN, exclude=[c.name for c in schema.columns if c.value]), data)
    assert table.to_pandas().shape == (table.num_rows, len(table.labels))


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_record_restores_the_table(make):
    table = as_table(make())
    record, blobs = table_to_record(table)
    file = io.BytesIO()
    np.savez(
        file, **{k: np.frombuffer(v, "u1") if isinstance(v, bytes) else v for k, v in blobs.items()}
    )
    file.seek(0)
    restored = table_from_record(json.loads(json.dumps(record, allow_nan=False)), np.load(file))
    assert_same(restored.filled({}), make())
    schema = infer_schema(table)
    assert infer_schema(restored) == schema
    assert type(schema).from_record(json.loads(json.dumps(schema.to_record()))) == schema


@pytest.mark.parametrize("value", [2.5, -1.0])
def test_integers_become_floats_when_they_must(value):
    expected = [value if x is None else x for x in WHOLE]
    arrow = fill(pa.table(pd.DataFrame({"n": pd.array(WHOLE, "UInt8")})), value)
    masked = np.ma.masked_equal(np.array([x or 0 for x in WHOLE], "uint8"), 0)
    for result in [
        fill(pd.Series(WHOLE, dtype="UInt8"), value),
        fill(pd.Series(WHOLE, dtype="uint8[pyarrow]"), value),
        fill(pl.Series(WHOLE, dtype=pl.UInt8), value).to_numpy(),
        arrow.to_pandas()["n"],
        fill(masked, value),
    ]:
        assert result.dtype.kind == "f"
        assert result.tolist() == expected


def test_numbers_are_spelled_like_their_neighbours():
    result = fill(unusual()[["spelled", "decimal"]], 0.1)
    assert result["spelled"].tolist() == ["1.50", "0.1", " 2", "0.1", "3e0", "0.1"]
    assert result["decimal"].iloc[3] == Decimal("0.1")


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.asarray, lambda x: pd.DataFrame(x, copy=False)])
def test_snapshot_is_apart_from_input_and_output(wrap):
    source = np.asfortranarray(FLOATS.copy())
    table = as_table(wrap(source))
    source[:] = 0
    result = table.filled({})
    getattr(result, "iloc", result)[0, 0] = 99
    np.testing.assert_array_equal(encode(infer_schema(table), table), FLOATS)


def test_float_array_is_encoded_without_a_copy():
    table = as_table(FLOATS)
    matrix = encode(infer_schema(table), table)
    assert np.shares_memory(matrix, table.data)
    assert not matrix.flags.writeable


def test_names_are_unique():
    frame = pd.DataFrame([range(5)], columns=["a", "a", "a.1", 1, "1"])
    assert as_table(frame).names == ("a", "a.2", "a.1", "1", "1.1")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("data.csv", "read_table"),
        ({"a": [1]}, "pandas.DataFrame"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        (np.zeros((2, 2, 2)), "shape"),
        ([[1, 2], [3]], "Row 1"),
        ([], "0 rows"),
        (pd.DataFrame(columns=["a"]), "0 rows"),
    ],
)
def test_what_is_not_a_table_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        as_table(data)


CELLS = {
    "float64": st.floats(allow_infinity=False),
    "Int64": st.integers(-(2**62), 2**62),
    "Int8": st.integers(0, 3),
    "boolean": st.booleans(),
    "string": st.sampled_from(["NA", "None", "é", "=1"]),
    "category": st.sampled_from("abc"),
}


@settings(max_examples=15)
@given(st.data(), st.integers(3, 15), st.sampled_from([copy.copy, pl.from_pandas, pa.table]))
def test_any_table_is_completed_and_keeps_its_observed_cells(data, rows, convert):
    frame = pd.DataFrame({"anchor": np.arange(rows) / 2})
    for dtype, cells in CELLS.items():
        column = data.draw(st.lists(st.none() | cells, min_size=rows, max_size=rows))
        frame[dtype] = pd.Series(column, dtype=dtype)
    table = as_table(convert(frame))
    result = as_table(fill(table))
    for column in infer_schema(table).columns:
        before, after = table.column(column.position), result.column(column.position)
        assert after[before.notna()].tolist() == before.dropna().tolist()
        left = column.num_missing if column.type in ("passed", "empty") else 0
        assert after.isna().sum() == left
