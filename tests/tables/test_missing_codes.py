import re

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs import read_table
from jaxgibbs.io import ReadOptions, read_source
from jaxgibbs.options import RunOptions
from jaxgibbs.streaming.first_pass import first_pass
from jaxgibbs.streaming.settings import StreamOptions
from jaxgibbs.tables.missing_codes import code_warnings, tally_frame
from tests.problems import spec_of

ROWS = 400
RNG = np.random.default_rng(0)
NEAR_TEN, LIKERT = RNG.normal(10, 2, ROWS).round(1), RNG.integers(1, 6, ROWS)
AGE, INCOME = RNG.integers(18, 91, ROWS), RNG.lognormal(8, 1.5, ROWS).round()


def coded(values, codes, share=0.1):
    values, count = values.astype(float), round(share * len(values))
    values[:count] = np.resize(codes, count)
    return values


def found(**columns):
    warnings = code_warnings(tally_frame(pd.DataFrame(columns)), lambda _: set())
    return {float(w.split()[0]): re.findall(r"'(\w+)'", w) for w in warnings}


@pytest.mark.parametrize("share", [0.04, 0.5, 0.9])
@pytest.mark.parametrize("values", [NEAR_TEN, NEAR_TEN - 10, LIKERT])
@pytest.mark.parametrize(
    "codes",
    [[-200], [-99], [-7777], [998], [-1e30], [65535], [-999.25], [4321], [97, 98, 99], [-200, 999]],
)
def test_any_code_is_named_however_common(codes, values, share):
    assert set(found(x=coded(values, codes, share))) == set(codes)


@pytest.mark.parametrize(
    ("values", "codes"),
    [(LIKERT, [8, 9]), (LIKERT, [-1, -2]), (AGE, [99]), (INCOME, [-200]), (INCOME, [9999])],
)
def test_codes_near_or_among_the_values(values, codes):
    assert set(found(x=coded(values, codes))) == set(codes)


def test_a_code_that_is_plain_in_one_column_is_sought_in_the_others():
    wide = coded(INCOME - 3000, [-200])
    assert not found(wide=wide)
    columns = {"plain": coded(NEAR_TEN, [-200]), "wide": wide, "all": -200, "clean": AGE}
    assert found(**columns) == {-200: ["plain", "wide", "all"]}


def test_ordinary_columns_draw_no_warning(shared_data):
    assert not found(
        zero_inflated=coded(AGE + 100, [0], 0.6),
        top_coded=np.minimum(INCOME, 10_000),
        capped=np.minimum(AGE + 20, 99),
        signs=np.where(LIKERT > 2, 1, -1),
        likert=LIKERT,
        centred=LIKERT - 3,
        doses=10 ** (LIKERT - 1),
        constant=7,
    )
    warned = [p.name for p in shared_data.glob("*.csv") if found(**pd.read_csv(p))]
    assert warned == ["antidepressant.csv"]  # whose pooled sites are numbered 999


@pytest.mark.parametrize("code", [-1e30, -999.9, -1234567.125])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_flags_in_the_warning_work(tmp_path, code, dtype):
    pd.DataFrame({"x": coded(NEAR_TEN, [code])}, dtype=dtype).to_parquet(path := tmp_path / "t")
    (warning,) = read_source(path).warnings
    text = re.search(r"--na=(\S+),", warning)[1]
    assert read_source(path, ReadOptions(na=(text,))).frame["x"].isna().sum() == ROWS / 10
    assert not read_source(path, ReadOptions(not_na=(text,))).warnings


def test_the_air_quality_file(shared_data):
    with pytest.warns(jg.DataWarning, match="^-200 .* 16,701 cells .* --na=-200"):
        jg.read_table(shared_data / "exports" / "AirQualityUCI.csv")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_streamed_file_warns_alike(tmp_path, suffix):
    late = coded(np.tile(NEAR_TEN, 10), [-200], 0.04)[::-1]
    frame = pd.DataFrame({"x": late, "y": coded(np.tile(LIKERT, 10), [97, 98, 99], 0.9)})
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"t.{suffix}", index=False)
    settings = StreamOptions("1MB")
    surveyed = first_pass(settings.open(path), lambda *_: ({}, ()), settings, RunOptions())
    assert len(surveyed.warnings) == 4
    assert list(surveyed.warnings) == read_source(path).warnings


def test_a_frame_is_told_a_remedy_in_python():
    (warning,) = code_warnings(tally_frame(pd.DataFrame({0: coded(AGE, [-200])})), None)
    assert "data.replace(-200, float('nan'))" in warning


def test_a_table_in_memory_is_warned_of_once_and_a_read_one_not_again(tmp_path):
    values = np.random.default_rng(0).normal(10, 2, (20_000, 2)).round(1)
    values[::7, 1] = -200
    frame = pd.DataFrame(values, columns=["a", "b"])
    (warning,) = spec_of(frame).warnings
    assert "-200 looks like a code" in warning
    assert "2,858 cells in 'b'" in warning
    frame.to_csv(path := tmp_path / "sensor.csv", index=False)
    with pytest.warns(UserWarning, match="--na=-200"):
        assert spec_of(read_table(path)).warnings == ()
