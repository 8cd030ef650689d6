from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxgibbs.errors import InputError
from jaxgibbs.io import ReadOptions, read_source

FILES = Path(__file__).with_name("r_files")


def read(name, **options):
    return read_source(FILES / name, ReadOptions(**options))


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.glob("kinds*")))
def test_every_kind_of_column(name):
    source = read(name)
    frame, noon = source.frame, pd.Timestamp("2020-06-01 12:30", tz="America/New_York")
    assert {name: cells(column) for name, column in frame.items()} == {
        "count": [1, None, 3],
        "falling": [3, 2, 1],
        "size": [1.5, None, None],
        "flag": [True, None, False],
        "name": ["Zoë", None, "NA"],
        "latin": ["é", "a", None],
        "spelled": ["1", None, "30"],
        "group": ["b", None, "a"],
        "grade": ["low", "high", None],
        "day": [pd.Timestamp("2020-01-02"), None, pd.Timestamp(np.datetime64("1500-03-01"))],
        "moment": [noon, None, noon + pd.Timedelta("250ms")],
        "wait": [pd.Timedelta("90min"), None, pd.Timedelta("2h")],
        "scaled": [-1, 0, 1],
        "id": [2**53 + 1, None, 1],
    }
    assert frame.index.tolist() == ["p1", "p2", "p3"]
    assert frame["group"].cat.categories.tolist() == ["b", "a", "z"]
    assert frame["grade"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert (frame["count"].dtype, frame["flag"].dtype) == ("Int64", "boolean")
    assert source.codebook.variable_labels == {"size": "Size in cm"}
    assert not source.warnings


def test_a_workspace_gives_its_first_frame_and_names_the_others():
    source = read("workspace.RData")
    assert list(source.frame) == ["smokes", "pain"]
    assert isinstance(source.frame.index, pd.RangeIndex)
    assert "Choose 'grid', 'nested' with --sheet" in source.warnings[0]
    with pytest.raises(InputError, match="no table 'square', only 'grid', 'survey', 'nested'"):
        read("workspace.RData", sheet="square")


@pytest.mark.parametrize("sheet", ["grid", 1])
def test_a_matrix(sheet):
    frame = read("workspace.RData", sheet=sheet).frame
    assert (cells(frame["a"]), cells(frame["b"])) == ([1, None], [3, 4.5])
    assert frame.index.tolist() == ["r", "s"]


def test_labelled_columns_are_categories_or_codes():
    source = read("workspace.RData", sheet="survey")
    assert cells(source.frame["smokes"]) == ["no", "yes", None]
    assert cells(source.frame["pain"]) == ["bad", None, "mild"]
    assert source.codebook.value_labels["smokes"] == {0: "no", 1: "yes"}
    assert source.codebook.variable_labels == {"smokes": "Smokes?"}
    codes = read("workspace.RData", sheet="survey", labels=False).frame
    assert (cells(codes["smokes"]), cells(codes["pain"])) == ([0, 1, None], [2, None, 1])


def test_what_cannot_be_read_is_named(tmp_path):
    assert "Left out 'y'" in read("workspace.RData", sheet="nested").warnings[0]
    assert "--sheet does not apply" in read("kinds.rds", sheet="a").warnings[0]
    with pytest.raises(InputError, match="no data frame"):
        read("vector.rds")
    (tmp_path / "cut.rds").write_bytes(b"X\n\0\0\0\3\0\4")
    with pytest.raises(InputError, match="damaged"):
        read_source(tmp_path / "cut.rds")
