"""Joint-distribution tests of every update of the flexible model."""

import jax
import numpy as np
import pytest
from jax import lax

from jaxgibbs.engine.compiling import numerics
from jaxgibbs.engine.model import in_precision, seeded_keys
from jaxgibbs.kernels.variates import fold_in, split, wrap_keys
from jaxgibbs.models.flexible import completion, row_sweep, sweep
from jaxgibbs.models.flexible.records import Gates, Heard, all_slopes
from jaxgibbs.strategy import ACCELERATOR, CPU
from jaxgibbs.studies.geweke import compare_pairs
from tests.flexible.simulation import PRIOR, Replicates, make_layout

pytestmark = pytest.mark.slow

COUNT, SWEEPS = 5000, 6


class Sweeps:
    """Compiles `advance(key, prior, cells, parameters, rows)` once, for any prior."""

    def __init__(self, drawn, advance, dtype=np.float64):
        def one(prior, key_data, intervals, parameters, rows):
            cells = jax.tree.map(jax.numpy.asarray, in_precision(drawn.cells, dtype))
            cells = cells._replace(intervals=intervals)
            return advance(wrap_keys(key_data), prior, cells, parameters, rows)

        self.drawn, self.dtype = drawn, dtype
        self.all = jax.jit(lambda prior, each: lax.map(lambda own: one(prior, *own), each))

    def __call__(self, prior=PRIOR):
        drawn = self.drawn
        each = seeded_keys(1, COUNT), drawn.intervals, drawn.parameters, drawn.rows
        with numerics(static=drawn.is_static):
            after = self.all(*in_precision((prior, each), self.dtype))
        start = in_precision((drawn.parameters, drawn.rows), self.dtype)
        before, after = drawn.statistics(*start), drawn.statistics(*after)
        self.moved = {x for x in before if (before[x] != after[x]).any()}
        self.varying = {x for x in before if before[x].size}
        return compare_pairs({x: np.stack([before[x], after[x]], axis=1) for x in before})


def whole_sweeps(drawn, dtype=np.float64):
    def advance(key, prior, cells, parameters, rows):
        graph = jax.tree.map(jax.numpy.asarray, in_precision(drawn.layout.graph(), dtype))

        def draw(number, carry):
            return carry[1], *sweep.draw_all(fold_in(key, number), prior, graph, cells, *carry[1:])

        # Inactive cells belong to the parameters that they were drawn under.
        return lax.fori_loop(0, SWEEPS, draw, (parameters, parameters, rows))[::2]

    return Sweeps(drawn, advance, dtype)


def test_a_sweep_with_stages_keeps_the_joint_law_and_a_wrong_prior_would_not():
    test = whole_sweeps(Replicates(make_layout(staged=True), COUNT, seed=0))
    assert (result := test()).passed, result
    assert test.moved == test.varying
    for wrong in ({"class_df": 9.0}, {"logit_spread": 0.3}, {"logit_slope_spread": 1.0}):
        assert not test(PRIOR._replace(**wrong)).passed, wrong


@pytest.mark.parametrize(
    ("strategy", "staged", "dtype", "clusters"),
    [(CPU, False, np.float32, 3), (ACCELERATOR, True, np.float64, 3), (CPU, True, np.float64, 48)],
    ids=["no stages, in float32", "the GPU's strategy", "many clusters"],
)
def test_other_forms_of_the_sweep_keep_the_joint_law(strategy, staged, dtype, clusters):
    # Slopes far out in their tail would take more digits than float32 has.
    prior = PRIOR._replace(slope_spread=0.05) if dtype == np.float32 else PRIOR
    drawn = Replicates(make_layout(staged, clusters), COUNT, 1, strategy, prior)
    test = whole_sweeps(drawn, dtype)
    assert (result := test(prior)).passed, result
    assert test.moved == test.varying


def test_sweeps_over_new_rows_and_new_clusters_keep_the_joint_law():
    drawn = Replicates(make_layout(staged=True), COUNT, seed=2)
    observed = Heard(*(np.zeros(part.shape[1:], bool) for part in drawn.rows))
    is_new = np.isin(np.arange(drawn.layout.V), [1, 2])

    def advance(key, prior, cells, parameters, rows):
        graph = jax.tree.map(jax.numpy.asarray, drawn.layout.graph())
        batch = completion.Batch(cells, observed, is_new)

        def draw(number, carry):
            plan = number + np.array([0, 1, 0], np.int32)
            return carry[1], *completion.sweep_rows(key, prior, graph, batch, *carry[1:], plan)

        # Inactive cells belong to the clusters' effects that they were drawn under.
        return lax.fori_loop(0, SWEEPS, draw, (parameters, parameters, rows))[::2]

    test = Sweeps(drawn, advance)
    assert (result := test()).passed, result
    assert {"effects", "codes", "values"} <= test.moved


@pytest.mark.parametrize("strategy", [CPU, ACCELERATOR], ids=["cpu", "gpu"])
def test_gates_keep_the_joint_law_and_ignoring_the_unanswered_would_not(strategy):
    """Two of a category's three levels open a question, which is answered with a uniform chance."""
    drawn, rng = Replicates(make_layout(staged=False), COUNT, 3, strategy), np.random.default_rng(4)
    layout, source = drawn.layout, drawn.layout.first_category
    is_gap = np.zeros(drawn.rows.codes.shape[1], bool)
    is_gap[drawn.tiling.places] = drawn.hidden[:, 0] & ~drawn.hidden.all(axis=1)
    is_open = is_gap & (drawn.rows.codes[..., source] > 0)
    is_answered = is_open & (rng.random(is_open.shape) < rng.random((COUNT, 1)))
    code = np.arange(layout.L) - layout.first_levels[source]
    gates = Gates(
        ~(is_answered[..., None] & (code == 0)),
        1.0 * ((is_gap & ~is_answered)[..., None] & np.isin(code, (1, 2))),
        np.outer(is_answered.sum(axis=1), np.arange(layout.J) == source).astype(float),
    )

    def one(key_data, intervals, gates, parameters, rows):
        graph, cells = jax.tree.map(jax.numpy.asarray, (layout.graph(), drawn.cells))
        given = PRIOR, graph, cells._replace(intervals=intervals, gates=gates), parameters

        def draw(number, rows):
            keys = split(fold_in(wrap_keys(key_data), number), row_sweep.NUM_KEYS)
            return row_sweep.draw_rows(keys, *given, all_slopes(graph, parameters), rows)[0]

        return lax.fori_loop(0, SWEEPS, draw, rows)

    every = jax.jit(lambda each: lax.map(lambda own: one(*own), each))

    def result(gates):
        with numerics(static=drawn.is_static):
            after = every(
                (seeded_keys(1, COUNT), drawn.intervals, gates, drawn.parameters, drawn.rows)
            )
        assert (np.asarray(after.codes)[..., source][is_answered] > 0).all()
        before, after = (drawn.statistics(drawn.parameters, x) for x in (drawn.rows, after))
        return compare_pairs({x: np.stack([before[x], after[x]], 1) for x in ("codes", "values")})

    assert (found := result(gates)).passed, found
    assert not result(gates._replace(opens=0 * gates.opens)).passed
