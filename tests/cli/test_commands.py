import io
import json
import os
import re
import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.cli.model_options import ModelFlags
from jaxgibbs.studies.workloads import Workload

SHORT = ("--num-warmup", 4, "--num-samples", 4, "--max-sweeps", 8, "--num-chains", 1)


@pytest.fixture
def file(tmp_path):
    frame = pd.DataFrame(Workload("", 150, 4, 0.1).matrix(), columns=list("abcd"))
    frame.insert(0, "code", [f"{i:03}" for i in range(150)])
    frame.to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def test_pima_is_imputed_and_stacked(cli, shared_data, tmp_path):
    source = shared_data / "pima_missing.csv"
    status, _, said = cli("impute", source, "-o", tmp_path / "out.csv", "-m", 20)
    assert status == 0
    assert "Filled 85 of 85" in said
    stacked, original = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(source)
    assert list(stacked) == [".imp", ".id", *original]
    assert stacked[".imp"].tolist() == np.repeat(np.arange(1, 21), 200).tolist()
    assert stacked.notna().all(axis=None)
    for _, table in stacked.groupby(".imp"):
        assert table.iloc[:, 2:].reset_index(drop=True).where(original.notna()).equals(original)


def test_the_mean_on_standard_output_is_the_librarys(cli, file):
    status, out, said = cli("impute", file, "-o", "-", "--mean", "--seed", 3)
    assert status == 0
    assert re.search(r"code +passed.*identifier", said)
    table = pd.read_csv(io.StringIO(out), dtype=str).astype(dict.fromkeys("abcd", float))
    expected = jg.impute(jg.read_table(file), seed=3).mean()
    assert table.to_dict("list") == expected.to_dict("list")


def test_the_summary_says_what_options_did_with_a_column(cli, file):
    _, _, said = cli("sample", file, "--bounds", "a=-99:", *SHORT)
    assert re.search(r"a +continuous.*; bounded below by -99", said)
    assert "not in the data's units: 'a'." in said


def test_sample_prints_and_saves(cli, file, tmp_path):
    status, out, said = cli("sample", file, "--prior", "ridge:2", "--save", tmp_path / "fit")
    assert status == 0
    assert "Sigma[a, b]" in out
    assert "Ridge" in said
    assert jg.load(tmp_path / "fit").converged


def test_a_short_run_says_that_it_has_not_converged(cli, file):
    _, _, said = cli("sample", file, "--num-warmup", 0, "--num-samples", 6, "--seed", 1)
    assert re.search(r"Warning: .*not converged.*--num-warmup", said)


def test_demo_beats_column_means(cli):
    status, out, said = cli("demo")
    assert "Warning" not in said
    errors = np.array(re.findall(r"\(cm\) +(\S+) +(\S+)", out), float)
    assert status == 0
    assert errors.shape == (4, 2)
    assert errors[:, 1].sum() < errors[:, 0].sum() / 2


def test_bench_prints_a_row_for_a_workload(cli):
    status, out, _ = cli("bench", "small", "--seconds", 0.05)
    assert status == 0
    assert re.search(r"small +200 x 4 +1024 .*\dx", out)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (bytes(range(256)) * 4, "binary"),
        (b"name\nann\nbob\ncy\n", "no column that can be modelled"),
        (b"x,y\n" + b"".join(b"%d.5,1%d\n" % (i, i * i) for i in range(20)) + b"12o,3\n", "'12o'"),
        (None, "folder"),
    ],
)
def test_bad_files_get_status_2_and_one_error(cli, tmp_path, content, message):
    path = tmp_path / "in"
    path.mkdir() if content is None else path.write_bytes(content)
    for command in (("impute", path, "-o", tmp_path / "out.csv"), ("sample", path)):
        status, out, said = cli(*command)
        assert (status, out, said.count("Error: ")) == (2, "", 1)
        assert message in said
    assert not (tmp_path / "out.csv").exists()


def test_outputs_are_checked_before_sampling(cli, file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxgibbs.results.running.run_problem", None)
    before = file.read_bytes()
    for flags in (
        ("-o", file),
        ("-o", tmp_path / "absent" / "out.csv"),
        ("-o", tmp_path / "out.csv", "--report", file),
    ):
        assert cli("impute", file, *flags)[0] == 2
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--exclude", "aa"), "--exclude names 'aa'"),
        (("--type", "a"), "COLUMN=TYPE"),
        (("--bounds", "a=0"), "LOW:HIGH"),
        (("--prior", "ridge"), "ridge:1"),
        (("--derived", "a=b+zz"), "zz"),
        (("-m", 0), "-m is 0"),
    ],
)
def test_bad_flags_are_named(cli, file, flags, message):
    status, _, said = cli("impute", file, "-o", "-", *flags)
    assert status == 2
    assert message in said


def test_flags_become_the_librarys_options():
    frame = pd.DataFrame({"a=b": [1.0, 2, 4], "lod": [5, 5, 6], "x": [1.5, 0, 3], "g": list("uvu")})
    given = {
        "types": ("g=v,u",),
        "bounds": ("a=b=0:",),
        "censored": ("x=:lod",),
        "delta": ("x=-2:1.5",),
        "keep_missing": ("x=lod==5", "g"),
        "derived": ("x=lod*2",),
        "covariates": ("g", "bs(x, df=4)"),
    }
    options = ModelFlags(given).keywords(frame)
    assert options["types"] == {"g": ["v", "u"]}
    assert options["bounds"] == {"a=b": (0, None)}
    assert options["censored"]["x"][1].tolist() == [5, 5, 6]
    assert options["exclude"] == ["lod"]
    assert options["delta"] == {"x": (-2, 1.5)}
    assert options["keep_missing"]["x"].tolist() == [True, True, False]
    assert options["derived"]["x"](frame).tolist() == [10, 10, 12]
    assert options["covariates"] == "`g` + bs(x, df=4)"


@pytest.mark.slow
@pytest.mark.parametrize("number", range(12))
def test_wild_files_impute(cli, shared_data, tmp_path, number):
    """The column that `expected.json` probes comes back whole, with its observed mean."""
    files = json.loads((shared_data / "wild/expected.json").read_text())
    name, expected = list(files.items())[number]
    source, probe = shared_data / "wild" / name, expected["probe_column"]
    flags = ("-o", tmp_path / "out.parquet", "-m", 1, "--na", -9999, *SHORT)
    assert cli("impute", source, *flags)[0] == 0
    probe = f"V{probe + 1}" if isinstance(probe, int) else probe
    with warnings.catch_warnings(action="ignore"):
        seen = jg.read_table(source, [-9999])[probe].notna().to_numpy()
    column = pd.read_parquet(tmp_path / "out.parquet")[probe]
    assert len(column) == column.count() == expected["rows"]
    assert column[seen].mean() == pytest.approx(expected["probe_observed_mean"])


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_run_even_if_no_cache_can_be_kept(file, tmp_path):
    command = [sys.executable, "-m", "jaxgibbs", "impute", file, "-o", tmp_path / "out.csv"]
    command += ["--num-warmup", "2000000000", "--progress"]
    environment = os.environ | {"JAXGIBBS_CACHE_DIR": str(file / "not a folder")}
    with subprocess.Popen(command, stderr=subprocess.PIPE, env=environment) as process:
        try:
            said = b""
            while b"Warming up" not in said and (more := process.stderr.read1()):
                said += more
            process.send_signal(signal.SIGINT)
            said += process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"Traceback" not in said
    assert not (tmp_path / "out.csv").exists()
