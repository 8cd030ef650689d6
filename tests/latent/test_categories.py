"""Binary, ordinal and nominal columns through the public interface."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.models.joint.latent.ordering import Variable, choose_order

N, CUTS = 20_000, np.array([-1.8, -0.5, 0.2, 1.0])
GRADES = ["bad", "poor", "fair", "good", "best"]
SLOPES, MEANS = np.array([0.8, -0.5]), np.array([-0.3, 0.2])


def simulate(n, seed):
    """x has correlation 0.7 with grade's latent and -0.5 with flag's; colour is a probit of x."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=n), rng.normal(size=(5, n))
    utilities = np.vstack([np.zeros(n), MEANS[:, None] + SLOPES[:, None] * x]) + noise[2:] / 2**0.5
    grade = np.searchsorted(CUTS, 0.7 * x + 0.51**0.5 * noise[0])
    return pd.DataFrame(
        {
            "colour": np.array(["a", "b", "c"])[utilities.argmax(axis=0)],
            "grade": pd.Categorical.from_codes(grade, [*GRADES, "unused"], ordered=True),
            "x": 10 + 3 * x,
            "flag": pd.array(0.4 - 0.5 * x + 0.75**0.5 * noise[1] > 0, "boolean"),
        }
    )


@pytest.fixture(scope="module")
def tables():
    full = simulate(N, 0)
    gaps = np.random.default_rng(1).random(full.shape) < 0.15
    gaps[:, 1] |= full["x"] > 14  # at random, given x
    gaps[full["x"] > 14, 2] = False
    return full, full.mask(gaps)


@pytest.fixture(scope="module")
def fit(tables):
    return jg.sample(tables[1], num_chains=2, num_warmup=100, num_samples=500, seed=1)


def test_known_parameters_are_recovered_on_the_identified_scale(fit):
    assert fit.columns == ["colour[b]", "colour[c]", "grade", "x", "flag"]
    Sigma, theta = fit.draws["Sigma"], fit.draws["theta"]
    assert (Sigma[..., [2, 4], [2, 4]] == 1).all()
    np.testing.assert_allclose(Sigma[..., 0, 0] + Sigma[..., 1, 1], 2)
    unit = np.sqrt(1 + np.mean(SLOPES**2))
    pairs = [
        (Sigma[..., 3, :], 3 * np.array([*SLOPES / unit, 0.7, 3, -0.5])),
        (theta, np.array([*MEANS / unit, -CUTS[0], 10, 0.4])),
        (fit.draws["thresholds"][..., 1:], CUTS[1:] - CUTS[0]),
    ]
    for draws, truth in pairs:
        np.testing.assert_array_less(abs(draws.mean((0, 1)) - truth), 4 * draws.std((0, 1)))
        assert draws.std((0, 1)).max() < 0.12


def test_thresholds_mix_well_at_twenty_thousand_rows(fit):
    assert jg.diagnostics.ess_bulk(fit.draws["thresholds"][..., 1:]).min() > 100  # of 1,000
    assert "thresholds[grade: poor | fair]" in fit.summary().index


def test_imputed_levels_keep_the_columns_types_and_the_complete_shares(fit, tables):
    full, data = tables
    completed = fit.impute(2, seed=1)[0]
    assert completed.dtypes.equals(data.dtypes)
    assert completed.notna().all().all()
    pd.testing.assert_frame_equal(completed.mask(data.isna()), data)
    for name in ("colour", "grade", "flag"):
        gaps = data[name].isna()
        drawn, true = (t.loc[gaps, name].value_counts(normalize=True) for t in (completed, full))
        assert (drawn - true).abs().max() < 5 * np.sqrt(0.5 / gaps.sum())
    assert "unused" not in set(completed["grade"])


@pytest.fixture(scope="module")
def new_rows():
    """Copies of three rows: one shows x, one shows a flag only, and one shows nothing."""
    rows = pd.DataFrame({"x": [13.0, None, None], "flag": [None, False, None]})
    return rows.assign(grade=None, colour=None).loc[np.repeat([0, 1, 2], 3000)]


def test_new_rows_follow_the_exact_predictive_distribution(fit, new_rows):
    completed = fit.impute(1, data=new_rows, seed=2)[0]
    shares = completed.loc[0, "grade"].value_counts(normalize=True).reindex(GRADES, fill_value=0)
    exact = np.diff(stats.norm.cdf([-np.inf, *CUTS, np.inf], 0.7, 0.51**0.5))
    np.testing.assert_allclose(shares, exact, atol=0.04)
    below = stats.norm.pdf(0.4) / stats.norm.cdf(-0.4)
    assert completed.loc[1, "x"].mean() == pytest.approx(10 + 3 * 0.5 * below, abs=0.25)
    assert completed.loc[2, "x"].std() == pytest.approx(3, abs=0.16)
    assert completed.loc[2, "flag"].mean() == pytest.approx(stats.norm.cdf(0.4), abs=0.04)


def test_a_saved_fit_goes_on_and_imputes_as_the_original(fit, new_rows, tmp_path):
    fit.save(tmp_path / "whole")
    fit.save(tmp_path / "bare", include_data=False)
    longer = jg.load(tmp_path / "whole").extend(3)
    np.testing.assert_array_equal(longer.draws["Sigma"], fit.extend(3).draws["Sigma"])
    pd.testing.assert_frame_equal(
        jg.load(tmp_path / "bare").impute(1, data=new_rows, seed=2)[0],
        fit.impute(1, data=new_rows, seed=2)[0],
    )


def test_the_mean_table_holds_modes(fit):
    rows = pl.DataFrame({"x": [1.0, 19.0], "flag": None, "grade": None, "colour": None})
    modes = fit.impute(1, data=rows, seed=1).mean()
    assert modes["colour"].to_list() == ["c", "b"]
    assert modes["grade"].to_list() == ["bad", "best"]
    assert modes["flag"].to_list() == [True, False]


def test_an_unseen_level_is_named(fit, tables):
    with pytest.raises(jg.InputError, match=r"'colour' holds 'mauve'.*not observed at fitting"):
        fit.impute(1, data=tables[1].head(2).assign(colour="mauve"))


@pytest.mark.filterwarnings("ignore::jaxgibbs.ConvergenceWarning")
def test_rare_levels_and_perfect_prediction_in_float32_with_tracked_cells():
    x = np.linspace(-3, 3, 120)
    kind = np.where(np.arange(120) == 60, "rare", np.where(np.arange(120) % 2, "odd", "even"))
    data = pd.DataFrame({"x": x, "sign": np.where(x > 0, "up", "down"), "kind": kind})
    data.loc[[5, 20, 100, 115], ["sign", "kind"]] = None
    lengths = {"num_warmup": 500, "num_samples": 1500, "dtype": "float32"}
    fit = jg.sample(data, seed=1, cells=[(5, "sign"), (115, "sign"), (5, "kind")], **lengths)
    cells = fit.draws["cells"]
    assert cells[..., 0].mean() < 0.01
    assert cells[..., 1].mean() > 0.99
    assert set(np.unique(cells[..., 2])) == {0, 1, 2}
    assert np.mean(cells[..., 2] == 2) < 0.06


def test_priors_with_a_scale_are_refused_for_categories():
    with pytest.raises(jg.InputError, match="Jeffreys prior cannot be used with categories"):
        jg.sample(simulate(50, 0), prior=jg.priors.Jeffreys())


def test_columns_that_many_rows_lack_together_come_last():
    rng = np.random.default_rng(0)
    values = rng.integers(3, size=(4, 1000)).astype(float)
    values[rng.random(values.shape) < 0.01] = np.nan
    values[[0, 2], :400] = np.nan
    kinds = [("sided", 3), ("sided", 3), ("number", 0), ("number", 0)]
    order = choose_order([Variable(*kind, v) for kind, v in zip(kinds, values, strict=True)], True)
    assert order == ((3, 1, 2, 0), (2, 4))
