"""Files that any release saved open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxgibbs as jg
from jaxgibbs.api.archive import FORMAT_VERSION
from tests.formats.samples import EXACT, SHORT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FOLDERS = [Path(__file__).with_name(f"v{version + 1}") for version in range(FORMAT_VERSION)]
FITS = [path for folder in FOLDERS for path in sorted(folder.glob("*.jg"))]
WITH_DATA = [path for path in FITS if path.stem not in ("without-data", "custom")]


def label(path):
    return f"{path.parent.name} {path.stem}"


@pytest.mark.parametrize("folder", FOLDERS, ids=label)
def test_fits_hold_their_draws(folder):
    for name, means in json.loads((folder / "means.json").read_text()).items():
        found = jg.load(folder / f"{name}.jg").summary()["mean"].to_dict()
        assert found == pytest.approx(means, nan_ok=True), name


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
def test_a_checkpoint_resumes_and_a_fit_without_data_fills_new_rows(folder, tmp_path):
    shutil.copytree(folder / "checkpoint", tmp_path / "run")
    resumed = jg.sample(EXACT, checkpoint=tmp_path / "run", resume=True, **SHORT)
    saved = jg.load(folder / "without-data.jg")
    assert np.array_equal(resumed.draws["Sigma"], saved.draws["Sigma"])
    assert saved.impute(2, EXACT, seed=1)[0].notna().all(axis=None)
