"""Files that any release saved open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.storage.archive import FORMAT_VERSION
from tests.formats.samples import CHECKPOINTS, SHORT, checkpointed, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOLDERS = [Path(__file__).with_name(f"v{version + 1}") for version in range(FORMAT_VERSION)]
FITS = [path for folder in FOLDERS for path in sorted(folder.glob("*.jg"))]
WITH_DATA = [path for path in FITS if path.stem not in ("without-data", "custom")]


def label(path):
    return f"{path.parent.name} {path.stem}"


def assert_draws_are_those_saved(fit, path):
    means = json.loads(path.with_name("means.json").read_text())[path.stem]
    assert fit.summary()["mean"].to_dict() == pytest.approx(means, nan_ok=True)


@pytest.mark.parametrize("path", FITS, ids=label)
def test_fits_hold_their_draws(path):
    assert_draws_are_those_saved(jg.load(path), path)


@pytest.mark.slow
@pytest.mark.parametrize("path", WITH_DATA, ids=label)
def test_fits_go_on_and_impute(path):
    fit = jg.load(path)
    longer = fit.extend(2)
    assert longer.num_samples == 8
    assert all(np.array_equal(longer.draws[name][:, :6], old) for name, old in fit.draws.items())
    if path.stem not in ("univariate", "two-groups"):
        assert fit.impute(1, seed=1)[0].notna().all(axis=None)


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_a_fit_without_data_fills_new_rows(folder):
    filled = jg.load(folder / "without-data.jg").impute(2, table()[["x", "y", "z"]], seed=1)
    assert filled[0].notna().all(axis=None)


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        (x, name)
        for x in FOLDERS
        for name in CHECKPOINTS
        if (x.name, name) not in (("v1", "flexible"), ("v1", "sampled"))
    ],
    ids=lambda part: getattr(part, "name", part),
)
def test_checkpoints_resume(folder, name, tmp_path):
    saved = shutil.copytree(folder / f"checkpoint-{name}", tmp_path / "run")
    rows = shutil.copy(folder / "rows.csv", tmp_path)
    with pytest.raises(jg.InputError, match="earlier run"):
        checkpointed(name, rows, saved)
    fit = checkpointed(name, rows, saved, resume=True)
    assert_draws_are_those_saved(fit, folder / f"checkpoint-{name}")


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=label)
def test_saved_passes_are_not_made_again(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxgibbs.streaming.refining.Pass", None)
    saved = shutil.copytree(folder / "checkpoint-sampled", tmp_path / "run")
    rows = shutil.copy(folder / "rows.csv", tmp_path)
    resumed = checkpointed("sampled", rows, saved, resume=True)
    pd.testing.assert_frame_equal(
        resumed.impute(1, seed=1)[0], jg.load(folder / "sampled.jg").impute(1, seed=1)[0]
    )


def test_a_checkpoint_of_the_normal_model_resumes_where_the_model_is_now_chosen(tmp_path):
    rows = pd.read_csv(FOLDERS[0] / "rows.csv")
    options = {"checkpoint": tmp_path / "run", "checkpoint_every": 0} | SHORT
    first = jg.impute(rows, 2, model="normal", **options)
    resumed = jg.impute(rows, 2, resume=True, **options)
    assert resumed.fit is resumed.model
    assert resumed[1].equals(first[1])
    with pytest.raises(jg.InputError, match="other data"):
        jg.impute(rows[1:], 2, resume=True, **options)


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_a_partly_written_output_is_finished(folder, tmp_path):
    own = shutil.copytree(folder, tmp_path / "copy")
    fit = checkpointed("streamed", own / "rows.csv", own / "checkpoint-streamed", resume=True)
    (finished,) = own.glob("out.partial/_parts/imputation-1/*")
    inode = finished.stat().st_ino
    fit.impute(2, seed=1).write(own / "out", resume=True)
    assert (own / "out/imputation-1" / finished.name).stat().st_ino == inode
    assert pd.read_parquet(own / "out")[["x", "y", "z"]].notna().sum().tolist() == [80] * 3
