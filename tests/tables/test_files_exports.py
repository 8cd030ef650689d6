"""Files as other programs export them: ARFF, survey tools, and options given for the wrong kind."""

import csv
import gzip
import io
import json

import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.io import ReadOptions, read_source
from jaxgibbs.streaming.settings import StreamOptions


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_source(path, ReadOptions(**options))

    return read


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}


@pytest.mark.parametrize(
    "name", ["AirQualityUCI.csv", "AmesHousing.csv", "hepatitis.arff", "adtte.xpt", "walking.rda"]
)
def test_real_exports(shared_data, name):
    facts = json.loads((shared_data / "exports" / "expected.json").read_text("utf-8"))[name]
    na = ("-200",) if name.startswith("Air") else ()
    source = read_source(shared_data / "exports" / name, ReadOptions(na=na))
    column = source.frame[facts["probe_column"]]
    assert source.frame.shape == (facts["rows"], facts["columns"])
    assert column.isna().sum() == facts["probe_missing"]
    assert column.mean() == pytest.approx(facts["probe_observed_mean"], rel=1e-9)
    assert not any("looks like a code" in warning for warning in source.warnings)
    if name == "walking.rda":
        assert source.frame["YA"].cat.ordered
        assert source.frame[["YA", "YB"]].isna().to_numpy().sum() == 606


ARFF = """% A note, with commas
@relation 'a table'

@attribute sex {m, f, 'not said', unused}  % a remark
@attribute\t'blood pressure'\tinteger
@attribute "it's" { 'a b' , 'c,d' }
@attribute note string
@attribute seen date "dd/MM/yyyy HH:mm"
@data
f, 120.5, 'a b', '50% \\'sure\\'', '02/01/2020 10:30'
% between rows
'not said',?,?,'?',?  % after a row
{1 007, 2 'c,d', 3 Zoë, 4 ?}
"""


@pytest.mark.parametrize(
    "content",
    [
        ARFF,
        ARFF.replace("\n", "\r\n").encode("utf-8-sig"),
        ARFF.encode("utf-16"),
        ARFF.encode("cp1252"),
        gzip.compress(ARFF.encode()),
        ARFF.replace("@attribute", "@ATTRIBUTE").replace("@data", "@DATA").replace("int", "INT"),
        "% a long preamble\n" * 1000 + ARFF,
    ],
    ids=range(7),
)
def test_arff(read, content):
    source = read(content)
    assert cells(source.frame) == {
        "sex": ["f", "not said", "m"],
        "blood pressure": [120.5, None, 7],
        "it's": ["a b", None, "c,d"],
        "note": ["50% 'sure'", "?", "Zoë"],
        "seen": [pd.Timestamp("2020-01-02 10:30"), None, None],
    }
    assert source.frame["sex"].cat.categories.tolist() == ["m", "f", "not said", "unused"]
    assert not source.warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("f, 120", "x, 120", "x not found in nominal declaration, at line 10"),
        ("120.5,", "", "line 10"),
        ("note string", "note relational", "'note' is of type 'relational'"),
        ("@data", "", "not valid ARFF"),
    ],
)
def test_faults_in_arff_are_named(read, old, new, message):
    with pytest.raises(jg.InputError, match=message):
        read(ARFF.replace(old, new))


def test_doubts_in_arff_are_warned_about(read):
    assert "'12o' in row 1" in read(ARFF.replace("120.5", "12o")).warnings[0]
    assert "weight" in read(ARFF.replace("10:30'", "10:30', {2}")).warnings[0]
    assert "kept as text" in read(ARFF.replace("02/01", "02/13")).warnings[0]


def test_arff_is_never_streamed_as_text(tmp_path):
    (path := tmp_path / "t.arff").write_text("% a long preamble\n" * 1000 + ARFF, "utf-8")
    with pytest.raises(jg.InputError, match="Convert it first"):
        StreamOptions().open(path)


NAMES = ["StartDate", "Q1", "Q2"]
TEXTS = ["Start Date", "Your age,\nin years", 'Say "why"; briefly']
IDS = ['{"ImportId":"startDate","timeZone":"Z"}', '{"ImportId":"QID1"}', '{"ImportId":"QID2_TEXT"}']
ANSWERS = [["2024-01-02", "31", "yes"], ["2024-01-03", "", "no"], ["2024-01-04", "45", ""]]


def written(rows, form):
    if form == "xlsx":
        pd.DataFrame(rows).to_excel(book := io.BytesIO(), index=False, header=False)
        return book.getvalue()
    csv.writer(text := io.StringIO(), delimiter="," if form == "utf-8" else "\t").writerows(rows)
    return text.getvalue().encode(form)


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "xlsx"])
@pytest.mark.parametrize(
    "header",
    [[NAMES, TEXTS, IDS], [NAMES, TEXTS], [["V1", "Q1", "Q2"], ["ResponseID", *TEXTS[1:]]]],
)
def test_qualtrics(read, header, form):
    source = read(written(header + ANSWERS, form))
    assert list(source.frame) == header[0]
    assert cells(source.frame)["Q1"] == [31, None, 45]
    assert source.codebook.variable_labels == dict(zip(*header[:2], strict=True))
    assert not source.warnings


def test_qualtrics_with_options_and_in_a_folder(read, tmp_path):
    content = written([NAMES, TEXTS, IDS, *ANSWERS], "utf-8")
    assert len(read(content, header=True).frame) == 3
    assert len(read(content, header=False).frame) == 6
    (folder := tmp_path / "waves").mkdir()
    for name in ("1.csv", "2.csv"):
        (folder / name).write_bytes(content)
    source = read_source(folder)
    assert cells(source.frame)["Q1"] == [31, None, 45] * 2
    assert source.codebook.variable_labels["Q1"] == TEXTS[1]


def test_a_row_of_questions_or_units_gives_the_labels(read):
    source = read("Q1,Q2\nHow old?,Why?\n31,yes\n45,no\n")
    assert cells(source.frame) == {"Q1": [31, 45], "Q2": ["yes", "no"]}
    assert source.codebook.variable_labels == {"Q1": "How old?", "Q2": "Why?"}
    assert "left out" in source.warnings[0]


def test_surveymonkey(read):
    source = read(
        "Respondent ID,Collector ID,Your age,Rate these,\n,,Open-Ended Response,Price,Taste\n"
        "11,5,31,1,2\n12,5,,3,4\n"
    )
    assert list(source.frame)[2:] == ["Your age", "Rate these - Price", "Rate these - Taste"]
    assert cells(source.frame)["Your age"] == [31, None]


@pytest.mark.parametrize(
    ("suffix", "options", "flag"),
    [
        ("csv", {"sheet": 2}, "--sheet"),
        ("csv", {"labels": False}, "--no-labels"),
        ("parquet", {"sep": ";"}, "--sep"),
        ("parquet", {"skip": 0}, "--skip"),
        ("parquet", {"header": False}, "--no-header"),
        ("parquet", {"keep_blank_rows": False}, "--drop-blank-rows"),
    ],
)
def test_an_option_that_cannot_apply_is_named(tmp_path, suffix, options, flag):
    path = tmp_path / f"t.{suffix}"
    getattr(pd.DataFrame({"a": [1, 2], "b": [3, 4]}), f"to_{suffix}")(path, index=False)
    for place in (path, tmp_path):
        with pytest.warns(jg.DataWarning, match=f"^{flag} does not apply"):
            jg.read_table(place, **options)
        (streamed,) = StreamOptions(read_options=options).open(place).log.warnings
        assert streamed.startswith(f"{flag} does not apply")


@pytest.mark.parametrize(
    "options",
    [{"skip": "2"}, {"skip_footer": 1.5}, {"sep": 9}, {"format": 1}, {"max_megabytes": "9"}],
)
def test_an_option_of_the_wrong_type_is_named(options):
    with pytest.raises(jg.InputError, match=f"`{next(iter(options))}` is"):
        jg.read_table("unread.csv", **options)


def test_other_slips_in_options_are_named(read):
    with pytest.warns(jg.DataWarning, match="`keep_spaces` is 'no'. It counts as True"):
        assert read("a,b\n x,2\n", keep_spaces="no").frame["a"][0] == " x"
    with pytest.raises(jg.InputError, match="'delimiter' is no option"):
        StreamOptions(read_options={"delimiter": ";"})
    with pytest.raises(jg.InputError, match="Give a dict"):
        StreamOptions(read_options=["sep"])
