"""Runs that choose their own length, and what they keep."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.engine import memory
from jaxgibbs.engine.convergence import CONVERGED, judge
from jaxgibbs.studies.workloads import Workload
from tests.tolerances import assert_mean

pytestmark = pytest.mark.filterwarnings(
    "error::jaxgibbs.ConvergenceWarning", "ignore::jaxgibbs.DataWarning"
)

TABLE = pd.DataFrame(Workload("", 150, 4, 0.15).matrix(), columns=list("abcd"))
LENGTHS = {"num_warmup": 30, "num_samples": 200, "seed": 1}


def sweeps(fit):
    return fit.num_warmup + fit.num_samples * fit.thinning


@pytest.fixture(scope="module")
def mostly_missing():
    table = pd.DataFrame(Workload("", 1000, 4, 0).complete(), columns=list("abcd"))
    table.loc[45:, "d"] = np.nan
    assert jg.em(table).worst_fraction > 0.95
    return table


def test_pima_stops_early(shared_data):
    fit = jg.impute(pd.read_csv(shared_data / "pima_missing.csv"), seed=1).fit
    assert fit.converged
    assert sweeps(fit) < 400
    assert fit.spacing < 10


def test_marijuana_runs_longer_or_warns(shared_data):
    table, prior = pd.read_csv(shared_data / "marijuana.csv"), jg.priors.Ridge(0.5)
    fit = jg.sample(table, prior, seed=1)
    assert fit.converged
    assert sweeps(fit) > 1200  # an easy table takes 580
    assert fit.spacing > 15
    with pytest.warns(jg.ConvergenceWarning, match="max_sweeps"):
        assert not jg.sample(table, prior, seed=1, max_sweeps=80).converged


def test_95_percent_missing_information_runs_longer(mostly_missing):
    fit = jg.impute(mostly_missing, seed=1, overrelaxation=0).fit
    assert fit.converged
    assert sweeps(fit) > 800  # an easy table takes 205
    # The slowest direction's autocorrelation is about the worst fraction.
    assert 0.5 < fit.spacing / (np.log(0.05) / np.log(jg.em(mostly_missing).worst_fraction)) < 2.5


def test_a_capped_run_names_the_worst_parameters_and_the_remedy(mostly_missing):
    with pytest.warns(jg.ConvergenceWarning, match=r"Worst: \w+\[(\w, )?d\].*Raise `max_sweeps`"):
        fit = jg.sample(mostly_missing, seed=1, overrelaxation=0, max_sweeps=200)
    assert not fit.converged
    assert sweeps(fit) == 200
    assert "Not converged" in repr(fit)
    with pytest.warns(jg.ConvergenceWarning, match="pooled intervals may be too narrow"):
        fit.impute(100)


def test_starts_around_the_mode_skip_a_long_approach():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(1000, 1)) + 1e-3 * rng.normal(size=(1000, 4))
    table[table[:, 0] > -0.25, 3] = np.nan
    with pytest.warns(jg.ConvergenceWarning):
        far, near = (
            jg.sample(table, num_warmup=0, num_samples=1, seed=1, overrelaxation=0, start=start)
            .draws["theta"][..., 3]
            for start in (None, "mode")
        )  # fmt: skip
    posterior = jg.sample(table, seed=1, overrelaxation=0, start="mode").draws["theta"][..., 3]
    assert (
        abs(near - posterior.mean()).max() < 5 * posterior.std() < abs(far - posterior.mean()).max()
    )


@pytest.mark.parametrize(("chains", "draws", "rate"), [(4, 2000, 0.9), (256, 1000, 0.5)])
def test_the_spacing_is_that_of_a_slow_direction_hidden_among_fast_ones(chains, draws, rate):
    x = np.random.default_rng(0).normal(size=(chains, draws, 3))
    for t in range(1, draws):
        x[:, t, 0] = rate * x[:, t - 1, 0] + np.sqrt(1 - rate**2) * x[:, t, 0]
    mixed = x @ np.array([[0.1, -0.1, 0], [1, 1, 0], [0, 1, 1]])
    verdict = judge({"x": mixed}, {}, thinning=2)
    assert verdict.meets(CONVERGED)
    assert verdict.spacing / 2 == pytest.approx(np.log(0.05) / np.log(rate), rel=0.35)


def test_nested_rhat_judges_many_chains_by_one_draw_each(mostly_missing):
    # Eight means estimate an ESS of N as 7 N / chi-square(7). With 512 chains, one of the 14
    # entries falls below 100 once in 10,000 runs; with 256, it would about once in 7.
    options = {"num_chains": 512, "num_superchains": 8, "num_samples": 1, "overrelaxation": 0}
    with pytest.warns(jg.ConvergenceWarning, match=r"Worst: \w+\[(\w, )?d\]"):
        early = jg.sample(mostly_missing, num_warmup=5, seed=1, **options)
    late = jg.sample(mostly_missing, num_warmup=200, seed=1, **options)
    assert early.summary().rhat["theta[d]"] > 1.2
    assert late.converged
    assert f"nested R-hat {late.summary().rhat.max():.3f}" in repr(late)


def test_running_moments_are_those_of_the_draws():
    whole, running = (jg.sample(TABLE, keep=keep, **LENGTHS) for keep in (None, "moments"))
    assert running.draws == whole.moments == {}
    for name, draws in whole.draws.items():
        expected = (
            draws.mean((0, 1)),
            draws.std((0, 1), ddof=1),
            draws.mean(1),
            draws.var(1, ddof=1),
        )
        for found, value in zip(running.moments[name], expected, strict=True):
            np.testing.assert_allclose(found, value, rtol=1e-9)
    pd.testing.assert_frame_equal(*(fit.summary()[["mean", "sd"]] for fit in (whole, running)))
    assert not running.impute(2)[1].isna().any().any()
    with pytest.raises(jg.InputError, match="running moments only"):
        running.plot.trace()


def test_quantities_and_cells_are_recorded_beside_the_parameters(tmp_path):
    row = int(np.flatnonzero(TABLE.b.isna() & (TABLE.isna().sum(axis=1) == 1))[0])
    quantities = {"gap": lambda draw: draw["theta"][1] - draw["theta"][0]}
    options = {"quantities": quantities, "cells": [(row, "b")], "keep": ["gap", "cells"]}
    fit, plain = jg.sample(TABLE, **options, **LENGTHS), jg.sample(TABLE, **LENGTHS)
    assert set(fit.moments) == {"theta", "Sigma"}
    np.testing.assert_allclose(fit.draws["gap"], plain.derive(quantities["gap"]).draws, atol=1e-12)
    terms = plain.regress("b").draws
    error = fit.draws["cells"][..., 0] - terms[..., :-1] @ [1, *TABLE.iloc[row].dropna()]
    assert_mean(error / terms[..., -1], 0)
    assert_mean((error / terms[..., -1]) ** 2, 1)
    assert f"cells[{row}, b]" in fit.summary().index

    fit.save(tmp_path / "fit")
    with pytest.raises(jg.InputError, match="quantities"):
        jg.load(tmp_path / "fit").extend(5)
    longer = jg.load(tmp_path / "fit", quantities=quantities).extend(5)
    np.testing.assert_array_equal(longer.draws["cells"], fit.extend(5).draws["cells"])


def test_a_quantity_cannot_read_past_the_last_column():
    with pytest.raises(jg.InputError, match="out of bounds"):
        jg.sample(TABLE, quantities={"x": lambda draw: draw["theta"][4]})


def test_a_run_too_large_is_refused_with_options_that_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**25)
    monkeypatch.setattr(memory, "_SURELY_FREE", 0)
    with pytest.raises(jg.InputError, match=r"needs about 6\d\.\d MiB.*32\.0 MiB is free") as error:
        jg.sample(TABLE, num_samples=100_000)
    assert "keep='moments'" in str(error.value)
    shapes, fewer = {"theta": (4,), "Sigma": (4, 4)}, re.search(r"samples=(\d+)", str(error.value))
    memory.check_memory(shapes, list(shapes), 4, int(fewer[1]), state_bytes=160)


def test_terabytes_are_refused_before_anything_is_allocated():
    with pytest.raises(jg.InputError, match="TiB"):
        jg.sample(TABLE, num_samples=2 * 10**9)
