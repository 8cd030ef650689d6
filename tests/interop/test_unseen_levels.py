"""A level that fit did not see passes through GibbsImputer, and informs nothing."""

import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgibbs.ConvergenceWarning")

RUN = {"num_chains": 1, "num_warmup": 30, "num_samples": 30, "num_draws": 10, "random_state": 0}
NOISE = np.random.default_rng(0).normal(size=(2, 120))
KIND = np.repeat(["a", "b"], [90, 30])
OLD = pd.DataFrame({"x": NOISE[0] + 10 * (KIND == "b"), "y": NOISE[1], "kind": KIND, "unit": "kg"})
NEW = pd.DataFrame(
    {"x": np.nan, "y": 0.5, "kind": ["a", "b", "rare"], "unit": ["lb", None, "kg"]}, [7, 7, 3]
)


def ignoring(**options):
    imputer = jg.GibbsImputer(**RUN, **options).fit(OLD)
    with pytest.raises(jg.InputError, match=r'rare.*handle_unknown="ignore"'):
        imputer.transform(NEW)
    return imputer.set_params(handle_unknown="ignore")


def test_an_unseen_level_stays_and_counts_as_a_gap():
    imputer = ignoring(add_indicator=True)
    as_gap = imputer.transform(NEW.assign(kind=["a", "b", None]))
    for new in (NEW, NEW.astype({"kind": "category"})):
        found = imputer.transform(new)
        pd.testing.assert_series_equal(found["kind"], new["kind"])
        pd.testing.assert_series_equal(found["x"], as_gap["x"])
        assert found["unit"].tolist() == ["lb", "kg", "kg"]


@pytest.mark.parametrize("option", ["covariates", "by"])
def test_an_unseen_covariate_or_group_averages_over_the_fitted_ones(option):
    imputer = ignoring(**{option: "kind"})
    found = imputer.transform(NEW)
    assert found["kind"].tolist() == ["a", "b", "rare"]
    a, b, rare = found["x"]
    assert rare == pytest.approx(0.75 * a + 0.25 * b)
    drawn = imputer.set_params(sample_posterior=True).transform(NEW.iloc[[2] * 400])["x"]
    assert (drawn > 5).mean() == pytest.approx(0.25, abs=4 * (0.25 * 0.75 / 400) ** 0.5)


def test_a_level_that_only_its_group_has_not_seen():
    old = OLD.assign(color=np.where(NOISE[1] > 0, "red", np.where(KIND == "a", "blue", "green")))
    imputer = jg.GibbsImputer(**RUN, by="kind", handle_unknown="ignore").fit(old)
    found = imputer.transform(NEW.assign(color=["green", "green", None]))
    assert found["color"].tolist()[:2] == ["green", "green"]
    assert found.notna().all().all()
