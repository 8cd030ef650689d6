"""The arrays of the flexible model's sweep.

Columns come one after another, and each is regressed on all before it.

- A *source* is a column of levels: the constant, the hidden class, the cluster or a category. There
  are J of them, with up to V levels each.
- A *target* is what has a linear predictor: first the L levels of the class and the categories,
  whose predictors are logits, and then the q numbers. W = L + q.
- A row's *stage* is that of its last observed column. Its cells in later stages inform nothing, so
  they are integrated out of every update, and are drawn afterwards. The other cells are *active*.

All sizes are rounded up, so that tables share programs. Padding is never active.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.plan.tiles import Tiles

CONSTANT, CLASS, CLUSTER = 0, 1, 2  # the first sources; without clusters a category is third
NEVER = 100  # the stage of what is no target
CANDIDATES_AT_ONCE = 4


class Prior(NamedTuple):
    """Numbers are standardised, so these need no units."""

    level_shape: Any = 0.5  # exp(a logit's intercept) is Gamma with this shape and rate
    intercept_sd: Any = 5.0  # of a number's intercept, and of its slope on a covariate
    logit_spread: Any = 0.3  # the half-Cauchy scale of a block's spread, in a logit
    mean_spread: Any = 0.15  # and in a number
    slope_spread: Any = 0.2  # and that of one number's slope on another
    logit_slope_spread: Any = 0.3  # and that of a category's slopes on one whitened number
    class_df: Any = 4.0  # how alike the classes' residual variances are
    variance_shape: Any = 0.5  # their centre is Gamma with this shape and rate
    least_variance: Any = 1e-6  # keeps an exact relation's precision finite
    logit_spread_limits: Any = (0.01, 2.5)
    late_class_spread: Any = 1.0  # the most for classes' effects on a category of a later stage
    mean_spread_limits: Any = (1e-4, 5.0)
    logit_slope_spread_limits: Any = (0.3, 5.0)


class Graph(NamedTuple):
    """Which column is regressed on which."""

    num_sources: Any  # ()
    num_stages: Any  # ()
    levels: Any  # (J, V): true for the levels that exist
    classes: Any  # (K,): the same, of the class
    candidates: Any  # (U,): 0, 1, ..., up to the most levels of a source that is drawn
    first_levels: Any  # (J,): where a source's own logits start among the targets
    members: Any  # (L, J): 1 where a target is a level of a source
    level_codes: Any  # (L,): and which level; -1 in padding
    stages: Any  # (S,): 0, 1, ...
    target_stages: Any  # (W,)
    source_stages: Any  # (J,)
    feeds: (
        Any  # (J, W): true where a source is in a target's predictor, but for numbers' intercepts
    )
    links: Any  # (q, q): true where a number is in another's
    is_shrunk: Any  # (q,): true for the numbers whose slopes have the horseshoe prior
    bases: Any  # (S, q, q): whiten the numbers that a stage's logits have; None if none has any

    @property
    def num_logits(self) -> int:
        return len(self.level_codes)


class Blocks(NamedTuple):
    """For each of some stages, B blocks of T rows whose level of one source is drawn together."""

    rows: Any  # (stages, B, T); in padding, a row that is padding too
    sources: Any  # (stages, B)
    rounds: Any  # (stages, B): rounds of candidates for which later logits must be summed
    used: Any  # (stages,)


class Gates(NamedTuple):
    """What a row's other cells say of its missing levels, beyond the regressions."""

    allowed: Any  # (n, L)
    opens: Any  # (n, L): 1 where a level would make a question apply, yet none is answered
    answered: Any  # (J,): the gaps of a source behind which a question is answered


class Cells(NamedTuple):
    """What is known of n rows, in the order of the tiles."""

    stages: Any  # (n,); -1 in padding
    numbers: Any  # (n,): the rows' numbers, which pick their noise
    codes: Any  # (n, J), with a start in each gap
    values: Any  # (n, q), likewise
    active_blocks: Blocks  # of all the active levels, as one stage
    inactive_blocks: Blocks | None  # of each stage after the first
    tiles: Tiles  # the active gaps among the numbers
    interval_columns: Any  # (m,): numbers with cells that are known to lie in intervals
    num_interval_columns: Any  # ()
    intervals: Any  # (N, m, 2, T), with equal ends for any other cell; None if m is 0
    gates: Gates | None = None


class Parameters(NamedTuple):
    """Spreads, precisions and variances are logarithms, so that zero suits any padding."""

    effects: Any  # (J V, W): what each level of each source adds to each predictor
    slopes: Any  # (q, q): of each number, in a column, on those before it
    logit_slopes: Any  # (q, L), on the whitened numbers
    precisions: Any  # (K, q): of the residuals, in each class
    variances: Any  # (q,): the centres of the classes' residual variances
    spreads: Any  # (J, J + q): of the effects of a source on a category or a number
    slope_spreads: Any  # (q, q)
    logit_slope_spreads: Any  # (q, J)


class Completed(NamedTuple):
    """The rows with their gaps filled."""

    codes: Any  # (n, J)
    values: Any  # (n, q)


class Heard(NamedTuple):
    """The cells whose evidence counts when a level is drawn. The draw is exact if all do."""

    codes: Any  # (n, J)
    values: Any  # (n, q)


def all_slopes(graph: Graph, parameters: Parameters) -> Array:
    """Return the slopes (q, W) of every target on the numbers."""
    logits = parameters.logit_slopes
    if graph.bases is not None:
        logits = jnp.einsum("lij,jl->il", level_bases(graph), logits)
    return jnp.concatenate([logits, parameters.slopes], axis=1)


def level_bases(graph: Graph) -> Array:
    """Return the basis (L, q, q) of each logit's slopes."""
    return jnp.asarray(graph.bases).at[graph.target_stages[: graph.num_logits]].get(mode="clip")


def indicators(graph: Graph, codes: Array) -> Array:
    """Mark each row's levels (n, L), given its codes (n, J)."""
    return codes.astype(graph.members.dtype) @ graph.members.T == graph.level_codes


def chosen_levels(graph: Graph, codes: Array, stages: Array) -> Array:
    """Return 1 at the levels of each row's active categories, and 0 elsewhere, (n, L)."""
    active = stages[:, None] >= graph.target_stages[: graph.num_logits]
    return (indicators(graph, codes) & active).astype(graph.members.dtype)


def bounded_exp(logits: Array) -> Array:
    """Sums and products of a few of these can neither overflow nor vanish."""
    limit = 0.65 * jnp.log(jnp.finfo(logits.dtype).max)
    return jnp.exp(jnp.clip(logits, -limit, limit))
