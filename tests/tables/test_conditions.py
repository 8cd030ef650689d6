"""Conditions on rows are plain comparisons, with three truth values."""

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.tables import as_table
from jaxgibbs.tables.conditions import Cells, Condition

TABLE = as_table(
    pd.DataFrame(
        {
            "age": [10, 30, 70, np.nan],
            "start age": [12, 20, 70, 5],
            "smokes": ["no", "yes", None, "yes"],
            "grade": pd.Categorical(["low", "high", "mid", None], ["low", "mid", "high"], True),
            "ill": [True, False, True, False],
            "seen": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-01", None]),
        }
    )
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 18", "FTT?"),
        ("18 <= age < 65", "FTF?"),
        ("age > -1.5", "TTT?"),
        ("age > `start age`", "FTF?"),
        ("smokes == 'yes' and age < 65", "FTF?"),
        ("smokes == 'yes' | age > 65", "FTTT"),
        ("not smokes in ['no']", "FT?T"),
        ("grade > 'low'", "FTT?"),
        ("ill & smokes != 'yes'", "TF?F"),
        ("ill == TRUE", "TFTF"),
        ("seen == '2020-01-02'", "FTF?"),
    ],
)
def test_a_gap_makes_a_condition_unknown_only_if_it_could_matter(text, expected):
    truth = Condition.read(text, TABLE, "where").truth(lambda name: Cells.of(TABLE, name))
    assert "".join("F?T"[int(2 * x)] for x in truth) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("smokes == 'Yes'", "'Yes' is not among the values 'no', 'yes'"),
        ("smokes == yes", "'yes', which is not a column"),
        ("smokes > 'no'", "is not a number"),
        ("age == 'old'", "'old' is not a number"),
        ("age + 1 > 3", "not a plain comparison"),
        ("age = 3", "not a plain comparison"),
        ("np.log(age) > 1", "not a plain comparison"),
        ("age > open('file').read()", "not a plain comparison"),
        (len, "not text"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(jg.InputError, match=message):
        Condition.read(text, TABLE, "where")
