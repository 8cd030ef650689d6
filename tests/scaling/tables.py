"""One table, and one shape of run, for all these tests: they then share compiled programs."""

import numpy as np
import pandas as pd

RUN = {"seed": 5, "num_warmup": 30, "num_samples": 120}
FLAGS = ["--seed", "5", "--num-warmup", "30", "--num-samples", "120"]
NUMBERS = ["a", "b", "c", "d"]


def numbers(rows, seed=0):
    """Correlated columns in very different units; some patterns are common and some rare."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(4), range(4))))
    values = rng.normal(size=(rows, 4)) @ root.T * [1, 1e-3, 50, 2] + [0, 1, 1e6, -9]
    values[rng.random(values.shape) < [0.2, 0.2, 0.05, 0.02]] = np.nan
    return pd.DataFrame(values, columns=NUMBERS)


def table(rows=6000):
    frame = numbers(rows)
    frame.loc[:2500, "b"] = np.nan  # the head shows nothing of this column
    frame.iloc[[7, rows - 2]] = np.nan
    frame["c"] = frame["c"].round().astype("Int64")
    frame["d"] = frame["d"].astype("float32")
    frame.insert(0, "case", np.arange(rows) + 1)
    frame["note"] = [f"note {i}" if i % 3 else None for i in range(rows)]
    frame["fixed"] = np.where(np.arange(rows) % 7, 2.5, np.nan)
    return frame


def assert_same_tables(actual, expected):
    """Numbers agree to rounding, judged by each column's spread; everything else exactly."""
    assert list(actual.columns) == list(expected.columns)
    for name, column in expected.items():
        if name in NUMBERS:
            a, b = (np.asarray(part[name], float) for part in (actual, expected))
            np.testing.assert_allclose(a, b, rtol=0, atol=2e-6 * np.nanstd(b), err_msg=name)
        else:
            assert actual[name].isna().tolist() == column.isna().tolist(), name
            assert actual[name].dropna().tolist() == column.dropna().tolist(), name
