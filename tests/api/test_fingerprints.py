import os
import subprocess
import sys

import numpy as np
import pytest

from jaxgibbs.storage.fingerprints import differing, fingerprints

ROWS = np.random.default_rng(0).normal(size=(50_000, 3)) * [1e300, 1, 1e-300]
ROWS[::7, 1] = np.nan


def changed(rows, value):
    result = ROWS.copy()
    result[rows] = value
    return result


def differs(first, second):
    return differing(fingerprints({"x": first}), fingerprints({"x": second})) == ["x"]


def test_rounding_is_no_change():
    assert not differs(ROWS, ROWS * (1 + 1e-14 * np.random.default_rng(1).normal(size=ROWS.shape)))
    assert not differs(ROWS, np.asfortranarray(ROWS))


def test_a_mean_that_is_zero_to_rounding_is_no_change():
    assert not differs(np.array([0.0, 2.0]), np.array([-3e-17, 2.0]))
    assert differs(np.array([0.0, 2.0]), np.array([1e-12, 2.0]))


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(changed((9, 2), ROWS[9, 2] + 1e-303), id="one cell of the smallest column"),
        pytest.param(changed(([1, 2], 0), ROWS[[2, 1], 0]), id="two cells swapped"),
        pytest.param(changed((0, 1), 0), id="a gap filled with zero"),
        pytest.param(changed((0, 1), np.inf), id="a gap made infinite"),
        pytest.param(ROWS[:-1], id="a row fewer"),
    ],
)
def test_a_small_change_is_noticed(other):
    assert differs(ROWS, other)


@pytest.mark.slow
def test_a_checkpoint_resumes_under_other_blas_kernels(tmp_path):
    script = """
import sys, numpy as np, jaxgibbs as jg
rng = np.random.default_rng(0)
table = np.where(rng.random((5000, 4)) < 0.1, np.nan, rng.normal(size=(5000, 4)))
saving = {"checkpoint": sys.argv[1], "checkpoint_every": 0, "resume": True}
fit = jg.sample(table, num_warmup=5, num_samples=5, **saving)
print(fit.draws["theta"].sum(), fit._posterior.problem.plan.grams.tobytes().hex())
"""
    (draws, grams), (resumed, other_grams) = (
        subprocess.check_output(
            [sys.executable, "-c", script, tmp_path], env=os.environ | kernels, timeout=200
        ).split()
        for kernels in ({}, {"OPENBLAS_CORETYPE": "Nehalem"})
    )
    assert resumed == draws
    if grams == other_grams:
        pytest.skip("this BLAS has no other kernels to choose")
