"""Runs that are killed, interrupted or short of disk go on to the output of an unbroken run."""

import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.engine import chains, run
from jaxgibbs.engine.progress import Progress
from jaxgibbs.storage.archive import read_archive
from jaxgibbs.storage.checkpoints import Checkpoint
from tests.scaling.tables import RUN, numbers

ROWS = 20_000
LONG = ["--num-warmup", "30", "--num-samples", "120", "--thinning", "100", "-m", "4"]


@pytest.fixture
def path(tmp_path):
    numbers(ROWS).to_parquet(tmp_path / "in.parquet", row_group_size=1000)
    return tmp_path / "in.parquet"


def start(*arguments, first=""):
    # A shell that runs tests in the background hands down a SIGINT that is ignored.
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    code += f"{first}from jaxgibbs.cli import main; main()"
    command = [sys.executable, "-c", code, "impute", *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def stop(process, folder, pattern, how=signal.SIGKILL):
    """Signal a process as soon as it has made a file; return its status and messages."""
    try:
        while not any(folder.glob(pattern)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
        process.send_signal(how)
        messages = process.communicate(timeout=200)[1]
    finally:
        process.kill()
    return process.returncode, messages


def saved(path):
    return read_archive(path, "checkpoint")[0]["content"]


@pytest.mark.slow
def test_a_run_killed_in_each_stage_resumes_to_the_same_output(cli, path, tmp_path):
    out, checkpoint = tmp_path / "out.parquet", tmp_path / "out.parquet.checkpoint"
    command = [path, "-o", out, "--memory", "1MB", *LONG]  # with no seed
    again = [*command, "--checkpoint-every", "0", "--resume"]
    stop(start(*again), checkpoint, "plan.zip")
    assert 0 < sum(saved(checkpoint / "plan.zip")["survey"]["piece_rows"]) < ROWS
    stop(start(*again), checkpoint, "chains.zip")
    assert 0 < saved(checkpoint / "chains.zip").sweeps < 12_030
    stop(start(*again), tmp_path, "*.partial/_parts/*/*.parquet")
    early = {part.name: part.stat().st_ino for part in tmp_path.glob("*.partial/*/*-1/*")}
    assert len(early) < 20
    assert not out.exists()

    seed = (checkpoint / "seed.txt").read_text()
    for flags, message in [
        ([], "earlier run"),
        (["--resume", "--seed", int(seed) + 1], "differs: --seed"),
        (["--resume", "--na", "0"], "differs: how it is read"),
        (["--resume", "--prior", "jeffreys"], "differs: the table or its model"),
        (["--resume", "-m", "5"], "differs: the output asked for"),
    ]:
        status, _, err = cli("impute", *command, *flags)
        assert (status, message in err) == (2, True), err
    assert cli("impute", *command, "--resume")[0] == 0
    assert all((out / "imputation-1" / name).stat().st_ino == early[name] for name in early)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.parquet", "out.parquet"]
    assert cli("impute", *command, "--seed", seed, "-o", tmp_path / "unbroken.parquet")[0] == 0
    unbroken = pd.read_parquet(tmp_path / "unbroken.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(out), unbroken, check_exact=True)


@pytest.mark.slow
def test_ctrl_c_keeps_the_draws_made_so_far(cli, path, tmp_path):
    out, checkpoint = tmp_path / "out.csv", tmp_path / "out.csv.checkpoint"
    command = [path, "-o", out, *LONG, "--num-warmup", "0", "--seed", "1"]
    process = start(*command, "--checkpoint-every", "0")
    status, err = stop(process, checkpoint, "chains.zip", signal.SIGINT)
    assert (status, "add --resume" in err, "Traceback" in err) == (130, True, False), err
    assert 0 < saved(checkpoint / "chains.zip").sweeps < 12_000
    assert not out.exists()
    assert cli("impute", *command, "--resume")[0] == 0
    assert cli("impute", *command, "-o", tmp_path / "unbroken.csv")[0] == 0
    assert out.read_bytes() == (tmp_path / "unbroken.csv").read_bytes()
    assert not checkpoint.exists()


@pytest.mark.parametrize("stage", ["Reading", "Sampling", "Imputing"])
def test_ctrl_c_saves_though_no_checkpoint_is_due(monkeypatch, path, tmp_path, stage):
    def interrupt(_, label, done, total, at_least=False):
        if label.startswith(stage) and done:
            signal.raise_signal(signal.SIGINT)

    def impute(name, **options):
        jg.impute(path, m=2, memory="1MB", **RUN, **options).write(tmp_path / name)
        return pd.read_parquet(tmp_path / name)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", interrupt)
        with pytest.raises(KeyboardInterrupt) as stopped:
            impute("out", checkpoint=tmp_path / "run")
    signal.signal(signal.SIGINT, handler)
    rows = sum(saved(tmp_path / "run" / "plan.zip")["survey"]["piece_rows"])
    assert rows == (1000 if stage == "Reading" else ROWS)
    if stage == "Sampling":
        kept = saved(tmp_path / "run" / "chains.zip").draws["Sigma"]
        np.testing.assert_array_equal(kept, stopped.value.fit.draws["Sigma"])
    resumed = impute("out", checkpoint=tmp_path / "run", resume=True)
    pd.testing.assert_frame_equal(resumed, impute("unbroken"), check_exact=True)


def test_a_full_disk_leaves_nothing_that_looks_finished(cli, tmp_path):
    """A limit on file sizes fails a write as a full disk does, and needs no privileges."""
    pytest.importorskip("resource")
    (tmp_path / "in").mkdir()
    numbers(ROWS)[:1000].to_parquet(tmp_path / "in" / "1.parquet")
    numbers(ROWS)[1000:].to_parquet(tmp_path / "in" / "2.parquet")
    out = tmp_path / "out.parquet"
    command = [tmp_path / "in", "-o", out, "--stream", "-m", "2", "--seed", "1"]
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)); "
    process = start(*command, first=limit)
    err = process.communicate(timeout=300)[1]
    assert (process.returncode, "Cannot write" in err, "Traceback" in err) == (2, True, False), err
    assert not out.exists()
    parts = list(tmp_path.glob("*.partial/**/*.parquet"))
    assert [len(pd.read_parquet(part)) for part in parts] == [1000, 1000]
    assert cli("impute", *command, "--resume")[0] == 0
    assert pd.read_parquet(out).notna().sum().tolist() == [2 * ROWS] * 6


@pytest.mark.parametrize("keep", [None, ["theta"]])
def test_a_run_resumes_from_any_round_to_the_same_draws(monkeypatch, tmp_path, keep):
    """Lengths are automatic, so every stopping decision must come out the same too."""
    copies, save = [], Checkpoint.save

    def save_and_copy(checkpoint, record):
        save(checkpoint, record)
        copies.append(shutil.copytree(tmp_path / "run", tmp_path / str(len(copies))))

    frame, options = numbers(6000), {"keep": keep, "thinning": 2, "max_sweeps": 3000}
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_copy)
        patch.setattr(run, "_WORK_PER_SAVE", 0)
        patch.setattr(chains, "next_budget", lambda budget, pace: budget + 1 + budget // 3)
        first = jg.sample(frame, seed=5, checkpoint=tmp_path / "run", checkpoint_every=0, **options)
    records = [saved(copy / "chains.zip") for copy in copies]
    assert sum(record.num_warmup is None for record in records) > 5
    assert sum(0 < record.num_draws < first.num_samples for record in records) > 3
    fits = [jg.sample(frame, checkpoint=copy, resume=True, **options) for copy in copies[::-2]]
    for fit in [*fits, jg.sample(frame, seed=5, progress=True, **options)]:
        np.testing.assert_array_equal(fit.draws["theta"], first.draws["theta"])
        pd.testing.assert_frame_equal(fit.summary(), first.summary(), check_exact=True)


def test_a_checkpoint_of_other_data_or_options_is_refused(tmp_path):
    frame, options = numbers(6000), RUN | {"checkpoint": tmp_path / "run", "checkpoint_every": 0}
    jg.sample(frame, **options)
    changed = frame.copy()
    changed.loc[changed["a"].first_valid_index(), "a"] += 1e-6
    for data, others, message in [
        (frame, {}, "earlier run"),
        (changed, {"resume": True}, "differs: the table or its model"),
        (frame, {"resume": True, "thinning": 2}, "differs: `thinning`"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.sample(data, **options | others)
    (tmp_path / "run" / "chains.zip").write_bytes(b"PK")
    with pytest.raises(jg.InputError, match="damaged"):
        jg.sample(frame, resume=True, **options)
