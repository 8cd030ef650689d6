"""Labels, codes and kinds of missing, from a file through a user's steps to the file written."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pandas.io.stata import StataReader

from jaxgibbs.errors import DataWarning, InputError
from jaxgibbs.io import read_table, write_table
from jaxgibbs.tables import as_table, cell_mask, table_from_record, table_to_record
from tests.problems import spec_of

pytestmark = pytest.mark.filterwarnings("error::jaxgibbs.errors.DataWarning")

ROWS = np.arange(40)
KINDS = np.select([ROWS % 10 == 1, ROWS % 10 == 2, ROWS % 10 == 3], [".a", ".b", "."], "")
LABELS = {"key": "Person", "smokes": "Smokes daily", "income": "Income", "age": "Age"}


@pytest.fixture(scope="module")
def stata(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("codebook") / "in.dta"
    income = [{".a": "a", ".b": "b", ".": None}.get(k, 50 + i) for i, k in enumerate(KINDS)]
    table = {"key": ROWS + 100, "smokes": rng.integers(0, 2, 40), "age": rng.normal(40, 9, 40)}
    pyreadstat.write_dta(
        pd.DataFrame(table | {"income": pd.Series(income, dtype=object)}),
        path,
        column_labels=LABELS,
        variable_value_labels={"smokes": {0: "no", 1: "yes"}, "income": {"a": "Not applicable"}},
        missing_user_values={"income": ["a", "b"]},
        variable_format={"age": "%6.1f"},
    )
    return path


def written(frame, folder):
    """Write Stata, and read it with pandas: cells, variable labels and the sets of value labels."""
    write_table(frame, path := folder / "out.dta")
    with StataReader(path) as reader:
        cells = reader.read(convert_missing=True, convert_categoricals=False)
        labels = {name: label for name, label in reader.variable_labels().items() if label}
        return cells, labels, [set(x.items()) for x in reader.value_labels().values()]


def kinds_of(column):
    return [getattr(cell, "string", "") for cell in column]


def test_a_plain_gap_after_a_letter_is_a_gap(stata):
    frame = read_table(stata)
    assert frame["income"].isna().tolist() == (KINDS != "").tolist()
    assert frame.attrs["variable_labels"] == LABELS
    assert "'income': 4 of .a (Not applicable), 4 of .b, 4 plain" in "".join(frame.attrs["notes"])


def through_parquet(frame, folder):
    pa.Table.from_pandas(frame)
    frame.to_parquet(folder / "t.parquet")
    return pd.read_parquet(folder / "t.parquet")


STEPS = {
    "select": lambda t, _: t[["income", "smokes", "key"]],
    "filter": lambda t, _: t[t.age > 38],
    "filter and renumber": lambda t, _: t[t.age > 38].reset_index(drop=True),
    "sort and renumber": lambda t, _: t.sort_values("age", ignore_index=True),
    "renumber and filter": lambda t, _: t[::-1].reset_index(drop=True)[5:],
    "resample": lambda t, _: t.sample(60, replace=True, random_state=0, ignore_index=True),
    "one row": lambda t, _: t.iloc[[11]].reset_index(drop=True),
    "index": lambda t, _: t.set_index("key").sort_values("age"),
    "types": lambda t, _: t.astype({"income": float, "key": float}),
    "concat": lambda t, _: pd.concat([t[20:], t[:20]], ignore_index=True),
    "pickle": lambda t, _: pickle.loads(pickle.dumps(t)),
    "parquet": through_parquet,
    "saved": lambda t, _: table_from_record(*table_to_record(as_table(t[::-2]))).data,
    "pickled table": lambda t, _: pickle.loads(pickle.dumps(as_table(t))).data,
}


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize("step", STEPS)
def test_ordinary_steps_lose_nothing(stata, tmp_path, step, labels):
    cells, names, sets = written(STEPS[step](read_table(stata, labels=labels), tmp_path), tmp_path)
    rows = cells["key"].astype(int) - 100
    assert cells["smokes"].tolist() == pyreadstat.read_dta(stata)[0]["smokes"][rows].tolist()
    assert kinds_of(cells["income"]) == KINDS[rows].tolist()
    assert names == {name: LABELS[name] for name in cells}
    assert {(0, "no"), (1, "yes")} in sets


@pytest.mark.parametrize("renamed", [{"age": "income", "income": "age"}, str.upper])
def test_labels_follow_renamed_columns(stata, tmp_path, renamed):
    frame = read_table(stata).query("age > 35").reset_index(drop=True).rename(columns=renamed)
    new = renamed if callable(renamed) else lambda name: renamed.get(name, name)
    cells, names, _ = written(frame, tmp_path)
    assert names == {new(name): label for name, label in LABELS.items()}
    assert kinds_of(cells[new("income")]) == KINDS[cells[new("key")].astype(int) - 100].tolist()


@pytest.mark.parametrize("then", [lambda t: t, lambda t: t.sort_values("age", ignore_index=True)])
def test_a_recoded_column_loses_its_labels_and_keeps_its_kinds(stata, tmp_path, then):
    frame = read_table(stata, labels=False)
    frame = then(frame.assign(smokes=1 - frame.smokes, income=frame.income / 1000))
    with pytest.warns(DataWarning, match="'smokes', 'income' are not those that were read"):
        cells, names, sets = written(frame, tmp_path)
    assert names == {"key": "Person", "age": "Age"}
    assert [[label for _, label in labels] for labels in sets] == [["Not applicable"]]
    assert kinds_of(cells["income"]) == KINDS[cells["key"].astype(int) - 100].tolist()


def test_a_reversed_code_is_not_taken_for_other_rows(tmp_path):
    table, path = pd.DataFrame({"a": ROWS % 2, "b": ROWS // 2 % 2}), tmp_path / "in.dta"
    pyreadstat.write_dta(table, path, variable_value_labels={"a": {0: "no", 1: "yes"}})
    frame = read_table(path, labels=False)[3:]
    with pytest.warns(DataWarning, match="'a' are not those that were read"):
        assert written(frame.assign(a=1 - frame.a), tmp_path)[2] == []


def test_a_new_level_gets_a_new_code_and_a_given_label_is_written(stata, tmp_path):
    frame = read_table(stata)
    frame["smokes"] = frame["smokes"].cat.add_categories("quit")
    frame.loc[0, "smokes"], frame["half"] = "quit", frame["age"] / 2
    frame.attrs["variable_labels"]["half"] = "Half the age"
    cells, names, sets = written(frame, tmp_path)
    assert (cells["smokes"][0], names["half"]) == (2, "Half the age")
    assert {(0, "no"), (1, "yes"), (2, "quit")} in sets


def test_gaps_whose_rows_cannot_be_told_apart_get_no_kind(stata, tmp_path):
    frame = read_table(stata)[["income"]][5:].reset_index(drop=True)
    with pytest.warns(DataWarning, match="no known kind"):
        assert set(kinds_of(written(frame, tmp_path)[0]["income"])) == {"", "."}


def test_a_column_that_starts_with_many_letters_stays_numbers(stata, tmp_path):
    frame = read_table(stata).loc[[1] * 150 + [0]]
    assert kinds_of(written(frame, tmp_path)[0]["income"]) == [".a"] * 150 + [""]


@pytest.mark.parametrize(
    ("option", "kept"),
    [
        ({"income": ".a"}, [".a"]),
        ({"income": "not applicable", "age": False}, [".a"]),
        ({"income": [".a", ".b"]}, [".a", ".b"]),
        (".b", [".b"]),
        ("declared", [".a", ".b"]),
    ],
)
def test_keep_missing_names_kinds(stata, option, kept):
    mask = cell_mask(as_table(read_table(stata)), option)
    assert mask[:, 3].tolist() == np.isin(KINDS, kept).tolist()
    assert not mask[:, :3].any()


@pytest.mark.parametrize("option", [{"income": ".c"}, {"age": ".a"}, "refused"])
def test_an_unknown_kind_is_refused(stata, option):
    with pytest.raises(InputError, match="no such kind"):
        cell_mask(as_table(read_table(stata)), option)


def test_spss_codes_formats_and_measures_come_back(tmp_path):
    table = pd.DataFrame({"x": [1.0, 98, 99, None], "y": [0, 1, 9, 1], "t": ["a", "NK", "b", ""]})
    pyreadstat.write_sav(
        table.assign(t=["a" + " " * 19, "NK", "b", ""]),
        path := tmp_path / "in.sav",
        missing_ranges={"x": [{"lo": 98, "hi": 99}], "y": [9], "t": ["NK"]},
        variable_value_labels={"y": {0: "no", 1: "yes", 9: "refused"}},
        variable_format={"x": "DOLLAR9.2", "y": "F1.0"},
        variable_measure={"x": "scale", "y": "ordinal", "t": "nominal"},
    )
    frame = read_table(path)
    assert frame.isna().sum().tolist() == [3, 1, 2]
    assert cell_mask(as_table(frame), {"x": 99, "y": "refused"}).sum(axis=1).tolist() == [
        0,
        0,
        2,
        0,
    ]
    write_table(frame, out := tmp_path / "out.sav")
    (before, old), (after, new) = (pyreadstat.read_sav(x, user_missing=True) for x in (path, out))
    pd.testing.assert_frame_equal(after, before)
    for part in (
        "missing_ranges",
        "variable_value_labels",
        "original_variable_types",
        "variable_measure",
    ):
        assert getattr(new, part) == getattr(old, part)
    cells, _, sets = written(frame, tmp_path)
    assert (kinds_of(cells["x"]), kinds_of(cells["y"])) == (
        ["", ".a", ".b", "."],
        ["", "", ".a", ""],
    )
    assert [sorted(label for _, label in x) for x in sets] == [
        ["98", "99"],
        ["no", "refused", "yes"],
    ]


def test_statas_letters_become_missing_codes_in_spss(stata, tmp_path):
    write_table(read_table(stata), out := tmp_path / "out.sav")
    cells, meta = pyreadstat.read_sav(out, user_missing=True)
    assert cells["income"][:3].tolist() == [50, -101, -102]
    assert meta.variable_value_labels["income"] == {-101: "Not applicable", -102: ".b"}
    assert read_table(out)["income"].isna().tolist() == (KINDS != "").tolist()


def test_a_measure_level_sets_the_type_where_the_values_agree(tmp_path):
    rows = np.arange(120)
    table = {"region": rows % 4, "pain": rows % 5, "age": 20 + rows % 20, "dose": rows % 3 + 0.5}
    measures = dict.fromkeys(table, "nominal") | {"pain": "ordinal"}
    pyreadstat.write_sav(pd.DataFrame(table), path := tmp_path / "t.sav", variable_measure=measures)
    table = as_table(read_table(path))

    def types(**options):
        schema = spec_of(table, **options).schema
        return [column.type for column in schema.columns]

    assert types() == ["nominal", "ordinal", "continuous", "continuous"]
    assert types(delta={"pain": 1})[:2] == ["nominal", "continuous"]
    assert set(types(components=2)) == {"continuous"}


def test_a_sas_transport_file_from_a_trial(shared_data):
    frame = read_table(shared_data / "exports" / "adtte.xpt")
    assert (frame.shape, str(frame["TRTSDT"][0])) == ((254, 26), "2014-01-02")
    assert frame["AVAL"].mean() == pytest.approx(66.35039370078741)
    assert frame.attrs["variable_labels"]["AGE"] == "Age"


@pytest.mark.parametrize("version", [5, 8])
def test_sas_special_values_zeros_encodings_and_members(tmp_path, version):
    table = pd.DataFrame({"t": ["caf?", "b", "c", "d"], "x": [5.397605346934028e-79, 2, None, 3]})
    pyreadstat.write_xport(table, path := tmp_path / "t.xpt", file_format_version=version)
    data = path.read_bytes().replace(b"caf?", b"caf\xe9").replace(b"A0" + bytes(6), b"R" + bytes(7))
    path.write_bytes(data + data[240:])
    with pytest.warns(DataWarning) as caught:
        frame = read_table(path)
    assert [
        w for w in ("Windows-1252", "only") if w in " ".join(str(x.message) for x in caught)
    ] == ["Windows-1252", "only"]
    assert (frame["t"][0], frame["x"].dropna().tolist()) == ("café", [0, 2])
    assert kinds_of(written(frame, tmp_path)[0]["x"]) == ["", "", ".", ".r"]


@pytest.mark.skipif(not hasattr(pyreadstat, "write_sas7bdat"), reason="an older pyreadstat")
def test_a_sas_data_set(tmp_path):
    pyreadstat.write_sas7bdat(
        pd.DataFrame({"x": pd.Series([1.5, "A", None], dtype=object), "d": [0.0, 366, None]}),
        path := tmp_path / "t.sas7bdat",
        column_labels={"x": "Weight"},
        missing_user_values={"x": ["A"]},
        variable_format={"d": "MONYY7."},
    )
    frame = read_table(path)
    assert (str(frame["d"][1]), frame.attrs["variable_labels"]) == ("1961-01-01", {"x": "Weight"})
    assert cell_mask(as_table(frame), ".A")[:, 0].tolist() == [False, True, False]
