import numpy as np
import pytest

from jaxgibbs.tables import table_warnings


def normal(n, p, missing=0.0):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))
    return values, rng.random((n, p)) < missing


def warnings_of(values, gaps, about=""):
    names = [f"c{j}" for j in range(values.shape[1])]
    return [text for text in table_warnings(np.where(gaps, np.nan, values), names) if about in text]


@pytest.mark.parametrize(("n", "p"), [(60, 3), (60, 6), (100_000, 10), (2000, 120)])
def test_sum_is_named(n, p):
    values, gaps = normal(n, p, 0.15)
    assert warnings_of(values, gaps) == []
    values[:, 2] = values[:, 0] + values[:, 1]
    (warning,) = warnings_of(values, gaps)
    assert warning.startswith("Columns 'c0', 'c1', 'c2' are exactly")


@pytest.mark.parametrize("p", [4, 80])
def test_copies_are_named_at_any_scale(p):
    values, gaps = normal(600, p, 0.2)
    values[:, 3] = 1e9 + values[:, 1]
    values[:, 2] = 1e200 * values[:, 0]
    found = sorted(text[:22] for text in warnings_of(values, gaps))
    assert found == ["Columns 'c0', 'c2' are", "Columns 'c1', 'c3' are"]


def test_near_dependence_is_not_exact():
    values, gaps = normal(500, 3, 0.1)
    values[:, 2] = values[:, 0] + 1e-3 * values[:, 2]
    assert warnings_of(values, gaps) == []


def test_relation_must_hold_beyond_the_complete_rows():
    values, gaps = normal(200, 3)
    values[:100, 1], gaps[100:, 2] = values[:100, 0], True
    assert warnings_of(values, gaps) == []


def test_columns_never_observed_together():
    values, gaps = normal(20_000, 3)
    gaps[:10_000, 0] = gaps[10_000:, 1] = True
    (warning,) = warnings_of(values, gaps)
    assert "'c0' and 'c1' are never observed together" in warning
    gaps[-1] = False
    assert warnings_of(values, gaps) == []


def test_thin_data_warn_of_shrinkage_but_not_of_dependence():
    (warning,) = warnings_of(*normal(20, 40, 0.1))
    assert "Every column has few observed rows" in warning
    values, gaps = normal(5000, 4)
    gaps[:-8, 2] = True
    (warning,) = warnings_of(values, gaps)
    assert "'c2' have few" in warning
