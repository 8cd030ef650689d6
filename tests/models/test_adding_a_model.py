"""The model of docs/adding-a-model.md, as one file among the models, gets all that it promises."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import jaxgibbs as jg
from tests.tolerances import assert_mean

PAGE = Path(__file__).parents[2] / "docs" / "adding-a-model.md"
ELSEWHERE = """
import jaxgibbs as jg, pandas as pd
jg.models.__path__.append(".")
jg.load("independent.jg").extend(5).impute(1, pd.read_pickle("rows"), seed=2)[0].to_pickle("filled")
"""


def test_one_file_adds_a_model(tmp_path, monkeypatch):
    model, use = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    (tmp_path / "independent.py").write_text(model)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jg.models, "__path__", [*jg.models.__path__, str(tmp_path)])
    made = {}
    exec(f"from jaxgibbs.models.independent import set_up\n{use}", made)
    fit, data = made["fit"], made["data"]

    assert fit.converged
    assert fit.draws["theta"].shape[::2] == (8, 4)
    assert len(plt.gcf().axes) >= 4
    plt.close("all")
    n = data.count().to_numpy()
    assert_mean(fit.draws["theta"], data.mean().to_numpy())
    assert_mean(fit.draws["sigma"] ** 2, data.var().to_numpy() * (n - 1) / (n - 3))

    blank = pd.DataFrame(np.nan, [0], data.columns)
    cells = [table.iloc[0, 0] for table in fit.impute(400, blank, seed=3)]
    spread = data.iloc[:, 0].std() * np.sqrt(1 + 1 / n[0])
    assert stats.kstest(cells, stats.t(n[0] - 1, data.iloc[:, 0].mean(), spread).cdf)[1] > 1e-3

    data.head(20).to_pickle("rows")
    subprocess.run([sys.executable, "-c", ELSEWHERE], check=True, timeout=200)
    here = fit.extend(5).impute(1, data.head(20), seed=2)[0]
    pd.testing.assert_frame_equal(pd.read_pickle("filled"), here)
