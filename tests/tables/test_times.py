"""Dates and times: read from files, written to them, and modelled as days."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from jaxgibbs.errors import DataWarning, InputError
from jaxgibbs.io import read_table, write_table
from jaxgibbs.tables import Schema, as_table, encode, infer_schema
from tests.problems import decode

DAY, MOMENT = dt.date(1500, 3, 2), dt.datetime(1955, 3, 2, 10, 30, 15)
SPSS_1960 = 11_903_760_000


def arrow(value, kind):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array([value, None], kind)))


DATES = {
    **{unit: (np.array([MOMENT, None], f"M8[{unit}]"), MOMENT) for unit in ("s", "ms", "us", "ns")},
    "early": (np.array([DAY, None], "M8[s]"), DAY),
    "late": (np.array(["9999-12-31", None], "M8[ms]"), dt.date(9999, 12, 31)),
    "dates": ([DAY, None], DAY),
    "stamps": (pd.Series([pd.Timestamp(MOMENT), pd.NaT], dtype=object), MOMENT),
    "mixed": ([MOMENT, None, DAY], MOMENT),
    "after a date": ([DAY, None, MOMENT], DAY),
    "levels": (pd.Categorical([MOMENT, None]), MOMENT),
    "date32": (arrow(DAY, pa.date32()), DAY),
    "date64": (arrow(DAY, pa.date64()), DAY),
    "arrow": (arrow(MOMENT, pa.timestamp("s")), MOMENT),
}


@pytest.mark.filterwarnings("ignore:.*before October 1582")
@pytest.mark.parametrize("suffix", ["dta", "sav", "xlsx", "parquet", "csv"])
def test_dates_of_every_type_are_written_as_themselves(tmp_path, suffix):
    table = pd.DataFrame({name: pd.Series(x)[:2] for name, (x, _) in DATES.items() if len(x) == 2})
    table = table.reindex(range(3)).assign(mixed=DATES["mixed"][0], after=DATES["after a date"][0])
    write_table(table.assign(n=1), path := tmp_path / f"t.{suffix}")
    readers = {"dta": pyreadstat.read_dta, "sav": pyreadstat.read_sav}
    back = readers[suffix](path, output_format="dict")[0] if suffix in readers else read_table(path)
    for name, (_, value) in DATES.items():
        cells = list(back["after" if name == "after a date" else name])
        assert (np.datetime64(str(cells[0])), pd.isna(cells[1])) == (np.datetime64(value), True), (
            name
        )
    assert np.datetime64(str(list(back["after"])[2])) == np.datetime64(MOMENT)


def test_pandas_reads_our_stata_dates(tmp_path):
    table = pd.DataFrame(
        {"t": np.array([MOMENT], "M8[s]"), "m": pd.period_range("1950-07", periods=1, freq="M")}
    )
    write_table(
        table.assign(q=table["m"].dt.asfreq("Q"), w=table["m"].dt.asfreq("D", "start")),
        path := tmp_path / "t.dta",
    )
    assert pd.read_stata(path).iloc[0].tolist() == [MOMENT, *[dt.datetime(1950, 7, 1)] * 3]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_zone_is_written_as_its_clocks_show(tmp_path, suffix):
    table = pd.DataFrame({"t": pd.to_datetime(["2020-06-01 00:30"]).tz_localize("Asia/Tokyo")})
    with pytest.warns(DataWarning, match="Asia/Tokyo"):
        write_table(table, path := tmp_path / f"t.{suffix}")
    assert read_table(path)["t"][0] == dt.datetime(2020, 6, 1, 0, 30)


def test_durations_and_times_of_day(tmp_path):
    span, time = dt.timedelta(days=2, seconds=1.5), dt.time(8, 30)
    table = pd.DataFrame(
        {"a": np.array([span, None], "m8[ms]"), "b": arrow(span, pa.duration("ms"))}
    )
    table = table.assign(c=[time, None], d=arrow(time, pa.time32("s")), n=1)
    for suffix in ("sav", "xlsx", "parquet"):
        write_table(table, path := tmp_path / f"t.{suffix}")
        assert read_table(path).iloc[0].tolist() == [span, span, time, time, 1]
    write_table(table, path := tmp_path / "t.csv")
    assert path.read_text().splitlines()[1] == "2 days 00:00:01.500000," * 2 + "08:30:00," * 2 + "1"
    with pytest.warns(DataWarning, match="milliseconds"):
        write_table(table, path := tmp_path / "t.dta")
    assert read_table(path).iloc[0].tolist() == [172_801_500, 172_801_500, time, time, 1]


FORMATS = {
    "dta": [
        ("%tdnn/dd/CCYY", -1, "1959-12-31"),
        ("%d", 366, "1961-01-01"),
        ("%-td", 0.5, "1960-01-01 12:00:00"),
        ("%tcDDmonCCYY_HH:MM", 90_000_123, "1960-01-02 01:00:00.123000"),
        ("%tcHH:MM", 3_600_000, "01:00:00"),
        ("%tcHH:MM:SS", 90_000_000, "1960-01-02 01:00:00"),
        ("%tC", 1_893_456_027_000, "2020-01-01 00:00:00"),
        ("%tw", 51, "1960-12-23"),
        ("%tmMon_CCYY", -1, "1959-12-01"),
        ("%tq", 5, "1961-04-01"),
        ("%th", 3, "1961-07-01"),
        ("%ty", 1999, "1999-01-01"),
        ("%tg", 7, "7"),
        ("%td", 99_999_999, "99999999"),
    ],
    "sav": [
        ("TIME8", 30_600, "08:30:00"),
        ("TIME11.2", 90_000.25, "1 days 01:00:00.250000"),
        ("DTIME11", 200_000, "2 days 07:33:20"),
        ("MTIME5", 90, "0 days 00:01:30"),
        ("ADATE10", SPSS_1960, "1960-01-01"),
        ("DATE11", SPSS_1960 + 60, "1960-01-01 00:01:00"),
        ("DATETIME23.2", SPSS_1960 + 0.13, "1960-01-01 00:00:00.130000"),
        *((display, SPSS_1960, "1960-01-01") for display in ("MOYR8", "QYR8", "WKYR10")),
        ("WKDAY9", 3, "3"),
        ("MONTH3", 11, "11"),
    ],
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_time_format_passes_through_unchanged(tmp_path, suffix):
    read, write = (getattr(pyreadstat, f"{verb}_{suffix}") for verb in ("read", "write"))
    cases = {f"v{j}": case for j, case in enumerate(FORMATS[suffix])}
    table = pd.DataFrame({name: [case[1], np.nan] for name, case in cases.items()}).assign(x=[1, 2])
    displays = {name: case[0] for name, case in cases.items()}
    write(table, path := tmp_path / f"in.{suffix}", variable_format=displays)
    frame = read_table(path, not_na="99999999")
    assert [str(frame[name][0]) for name in cases] == [case[2] for case in cases.values()]
    assert {column.reason for column in infer_schema(as_table(frame)).columns[:-1]} == {
        "date or time"
    }
    write_table(frame, out := tmp_path / f"out.{suffix}")
    cells, meta = read(out, disable_datetime_conversion=True)
    np.testing.assert_array_equal(cells, table)
    assert meta.original_variable_types.items() >= displays.items()


def test_a_date_with_a_missing_code(tmp_path):
    table, path = pd.DataFrame({"d": [SPSS_1960, -9, 1e15, None]}), tmp_path / "t.sav"
    pyreadstat.write_sav(
        table, path, variable_format={"d": "EDATE10"}, missing_ranges={"d": [-9, 1e15]}
    )
    frame = read_table(path)
    assert frame["d"].tolist() == [dt.date(1960, 1, 1), None, None, None]
    write_table(frame, path)
    cells, meta = pyreadstat.read_sav(path, user_missing=True, disable_datetime_conversion=True)
    np.testing.assert_array_equal(cells, table)
    assert len(meta.missing_ranges["d"]) == 2


def test_int96_outside_the_range_of_nanoseconds(tmp_path):
    far = np.array(["9999-12-31", "1500-01-01", "NaT"], "M8[us]")
    near = np.array([1, 2, 3], "M8[ns]")
    table = pa.table({"far": far, "near": near})
    parquet.write_table(
        table,
        path := tmp_path / "t.parquet",
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    frame = read_table(path)
    np.testing.assert_array_equal(frame["far"].to_numpy(), far)
    np.testing.assert_array_equal(frame["near"].to_numpy(), near)
    np.testing.assert_array_equal(read_table(tmp_path)["far"].to_numpy(), far)  # as a folder


def filled(data, part=0.3):
    """Fill the gap in the last row with the value this far from the first to the second."""
    table = as_table(data)
    schema = infer_schema(table, types={table.labels[0]: "continuous"})
    schema = Schema.from_record(schema.to_record())
    days = encode(schema, table)
    return decode(schema, table, np.full(days.shape, days[0] + part * (days[1] - days[0])))


DAYS = [dt.date(2020, 1, 2), dt.date(2020, 1, 13), None]
STAMPS = pd.to_datetime(["2020-03-01 10:01", "2020-03-01 10:12", None])


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        *((np.array(DAYS, f"M8[{unit}]"), "2020-01-05 00:00:00") for unit in ("s", "ms", "ns")),
        (DAYS, "2020-01-05"),
        (STAMPS.tz_localize("America/New_York"), "2020-03-01 10:04:00-05:00"),
        (pd.to_datetime(["2020-01-01", "2020-12-01", None]), "2020-04-01 00:00:00"),
        (pd.PeriodIndex(["2020Q1", "2022Q4", None], freq="Q"), "2020Q4"),
        (pd.to_timedelta(["1h", "12h", None]), "0 days 04:00:00"),
        ([dt.time(8, 1), dt.time(8, 12), None], "08:04:00"),
        (pd.array(DAYS, pd.ArrowDtype(pa.date32())), "2020-01-05"),
        (["2020-01-02", "2020-01-13", None], "2020-01-05"),
        (["02/01/2020", "13/01/2020", None], "05/01/2020"),
        (["01/02/2020", "01/13/2020", ""], "01/05/2020"),
        (["2020-01-02T10:01:00Z", "2020-01-02T10:12:00Z", None], "2020-01-02T10:04:00Z"),
    ],
)
def test_dates_are_filled_in_their_own_type_and_resolution(column, expected):
    frame = pd.DataFrame({"seen": column})
    result = filled(frame)
    assert (str(result["seen"][2]), result["seen"].dtype) == (expected, frame["seen"].dtype)
    assert result["seen"][:2].equals(frame["seen"][:2])


def test_dates_of_polars_arrow_and_numpy_are_filled():
    assert filled(pl.DataFrame({"seen": DAYS}))["seen"].to_list()[2] == dt.date(2020, 1, 5)
    zoned = pa.table({"seen": pa.array(STAMPS.tz_localize("Asia/Tokyo").as_unit("s"))})
    for table in (zoned, pl.from_arrow(zoned)):
        result = filled(table)
        assert result.schema == table.schema
        assert str(pa.table(result)["seen"][2].as_py()) == "2020-03-01 10:04:00+09:00"
    assert filled(np.array(DAYS, "M8[D]"))[2] == np.datetime64("2020-01-05")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2020", "03/04/2020"], "day or the month"),
        (["2020-01-02", "2020-13-45"], "2020-13-45"),
    ],
)
def test_doubtful_text_is_not_modelled_as_dates(texts, message):
    with pytest.raises(InputError, match=message):
        filled(pd.DataFrame({"seen": [*texts, None]}))
