import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.pseudo_rows import sweep_rows


def table(seed, n, p, share):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((n, p)) < share, np.nan, rng.standard_normal((n, p)))
    return np.column_stack([np.ones(n), values])


@given(st.integers(0, 99), st.integers(1, 300), st.integers(1, 6), st.floats(0, 0.7))
def test_pseudo_rows_keep_the_observed_gram_matrix(seed, n, p, share):
    rows = table(seed, n, p, share)
    informative = np.nan_to_num(rows[~np.isnan(rows[:, 1:]).all(axis=1)])
    plan = make_plan(rows, 1)
    pseudo = np.nan_to_num(sweep_rows(plan).values)
    assert plan.num_rows == len(informative)
    np.testing.assert_allclose(
        plan.grams[0] + pseudo.T @ pseudo, informative.T @ informative, atol=1e-9
    )


def test_a_sweep_does_not_grow_with_rows_whose_patterns_repeat():
    counts = [len(sweep_rows(make_plan(table(0, n, 4, 0.4), 1)).values) for n in (2000, 50_000)]
    assert counts == [14 * 5] * 2


def test_patterns_that_differ_only_past_column_64_stay_apart():
    rows = table(0, 160, 70, 0)
    rows[:80, 66] = rows[80:, 69] = np.nan
    plan = make_plan(rows, 1)
    assert sorted(np.nonzero(plan.patterns)[1]) == [65, 68]
    assert list(plan.counts) == [0, 80, 80]
