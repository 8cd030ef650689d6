"""Pairs of the collapsed sampler's chains, one L sweeps behind, that meet and then stay together.

Each chain alone has the law of `collapsed.step`. The two share their random numbers, which draws
them together at the rate at which a chain forgets its start. Once they are very close, theta and
Sigma are drawn from a maximal coupling of the two conditionals, and so are almost surely equal.

Inside a sweep the last axis has 2 C lanes: the leading chains X, then the lagging chains Y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import parameters, variates
from jaxgibbs.kernels.arrays import diagonal, gram_of, identity, matmul, transpose
from jaxgibbs.kernels.linalg import cholesky_pair, upper_inverse
from jaxgibbs.kernels.overrelaxation import TYPICAL, reflect
from jaxgibbs.models.joint import collapsed

CHAINS_LAST = True

# In conditional standard deviations. A failed attempt parts the chains again, and from this close
# fewer than one in a hundred fail.
REACH = 0.02

_NORMAL_STREAM, _UNIFORM_STREAM, _GAMMA_STREAM = 0, 3, 4  # `collapsed.draw_root` has stream 2


class Data(NamedTuple):
    table: collapsed.Data
    lag: Any  # (): L
    start: Any  # theta (p,) and Sigma (p, p), or None for the sampler's scattered starts
    reach: Any  # (): the distance below which a pair tries to meet


class State(NamedTuple):
    leading: collapsed.State  # X_t
    lagging: collapsed.State  # Y_(t - L)
    sweeps: Array  # (C,): t
    meeting: Array  # (C,): the first t at which the two were equal, or 0 until then


class _Conditional(NamedTuple):
    """What the draw of theta and Sigma is conditional on."""

    gram: Array
    half_t: Array
    old: collapsed.State
    mean: Array  # of theta, after any reflection
    spread: Array  # theta's covariance is spread spread'
    whitener: Array  # its inverse


def init(keys: Array, prior: collapsed.Prior, data: Data) -> State:
    """Start the two chains of a pair independently."""
    both_keys = jnp.concatenate([keys, variates.fold_in(keys, 0)])
    if data.start is None:
        both = collapsed.init(both_keys, prior, data.table)
    else:
        lanes = (jnp.repeat(part[..., None], len(both_keys), axis=-1) for part in data.start)
        both = collapsed.state_at(data.table, *lanes)
    zeros = jnp.zeros(len(keys), np.int32)
    return State(*_halves(both), zeros, zeros)


def step(keys: Array, prior: collapsed.Prior, data: Data, state: State) -> State:
    """Move X, and Y with it once X is L sweeps ahead."""
    sweeps, met = state.sweeps + 1, state.meeting > 0
    coupled = sweeps > data.lag
    attempt = coupled & ~met & (_distance(prior, data.table, state) < data.reach)
    given = _conditional(_twice(keys), prior, data.table, _joined(state.leading, state.lagging))
    leading, lagging, equal = _coupled_draw(keys, prior, data.table, given, attempt)
    lagging = _where(met | equal, leading, _where(coupled, lagging, state.lagging))
    return State(leading, lagging, sweeps, jnp.where(equal, sweeps, state.meeting))


def observe(prior: collapsed.Prior, data: Data, state: State) -> dict[str, Array]:
    """Return the meeting times, and a sum through which the engine sees a state that is NaN."""
    total = (state.leading.root + state.lagging.root).sum(axis=(0, 1))
    return {"meeting": state.meeting.astype(total.dtype), "Sigma": total}


def _distance(prior: collapsed.Prior, table: collapsed.Data, state: State) -> Array:
    """Measure how far apart a pair is, in standard deviations of the complete-data posterior."""
    (theta, root), (other_theta, other_root) = state.leading, state.lagging
    means = (matmul(theta - other_theta, root) ** 2).sum(axis=(0, 1))
    factors = (matmul(upper_inverse(root), other_root - root) ** 2).sum(axis=(0, 1))
    squared = table.num_rows * means + 2 * (table.num_rows + prior.base.df) * factors
    return jnp.sqrt(squared / (1 - _amount(table) ** 2))


def _conditional(
    keys: Array, prior: collapsed.Prior, table: collapsed.Data, old: collapsed.State
) -> _Conditional:
    omega, gammas = gram_of(old.root), collapsed.draw_gammas(keys, table)
    gram = collapsed.completed_gram(keys, table, omega, old.coefficients, gammas)
    half_t = gammas[: len(omega)] / parameters.half_t_posterior_rate(prior.base, omega)
    mean, factor_inverse = parameters.mean_posterior(prior.base, omega, gram[0, 0], gram[1:, :1])
    amount = _amount(table)
    spread = jnp.sqrt(1 - amount**2) * transpose(factor_inverse)
    mean += reflect(transpose(old.coefficients) - mean, jnp.zeros_like(mean), amount)
    return _Conditional(gram, half_t, old, mean, spread, upper_inverse(spread))


def _coupled_draw(
    keys: Array, prior: collapsed.Prior, table: collapsed.Data, given: _Conditional, attempt: Array
) -> tuple[collapsed.State, collapsed.State, Array]:
    """Draw X ~ p and Y ~ q from shared noise or, where `attempt`, from a maximal coupling.

    That is: Y = X with probability min(1, q / p); otherwise Y is drawn from q until it is refused
    with probability min(1, p / q). The first turn of the loop does the former.
    """

    def turn(carry: tuple) -> tuple:
        number, pending, leading, lagging, equal = carry
        first, own_keys = number == 1, variates.fold_in(keys, number)
        x, y = _halves(_draw(_twice(own_keys), prior, table, given))
        candidate = _where(first, x, y)
        log_p, log_q = _halves(_log_density(prior, table, given, _joined(candidate, candidate)))
        uniform = variates.uniform_at(own_keys, _UNIFORM_STREAM, 0, log_p.dtype)
        own, other = jnp.where(first, log_p, log_q), jnp.where(first, log_q, log_p)
        shared = jnp.isfinite(own) & (jnp.log(uniform) + own < other)
        return (
            number + 1,
            pending & jnp.where(first, attempt & ~shared, shared),
            _where(first, x, leading),
            _where(pending, y, lagging),
            jnp.where(first, attempt & shared, equal),
        )

    start = np.int32(1), jnp.ones_like(attempt), *_halves(given.old), attempt
    return lax.while_loop(lambda carry: carry[1].any(), turn, start)[2:]


def _draw(
    keys: Array, prior: collapsed.Prior, table: collapsed.Data, given: _Conditional
) -> collapsed.State:
    p, dtype = len(given.mean), given.mean.dtype
    index, shapes = variates.positions((p, 1)), _gamma_shapes(prior, table)
    normals = variates.normal_at(keys, _NORMAL_STREAM, variates.positions((p + 1, p, 1)), dtype)
    gammas = variates.gamma_at(keys, _GAMMA_STREAM, index, jnp.broadcast_to(shapes, (p, len(keys))))
    coefficients = transpose(given.mean + matmul(given.spread, normals[0, :, None]))
    scale = collapsed.covariance_scale(prior, given.gram, coefficients, given.half_t)
    root = collapsed.draw_root(keys, table, scale, given.old.root, normals[1:], gammas)
    return collapsed.State(coefficients, root)


def _log_density(
    prior: collapsed.Prior, table: collapsed.Data, given: _Conditional, new: collapsed.State
) -> Array:
    """Return the log density of `_draw` at `new`, up to a constant that all lanes share.

    With scale matrix L L', the Bartlett factor is A = L' root, whose Jacobian is prod L_ii^(p - i).
    """
    p, shapes = len(given.mean), _gamma_shapes(prior, table)
    white = matmul(given.whitener, transpose(new.coefficients) - given.mean)[:, 0]
    scale = collapsed.covariance_scale(prior, given.gram, new.coefficients, given.half_t)
    factor, _ = cholesky_pair(scale)
    bartlett, current = (matmul(transpose(factor), state.root) for state in (new, given.old))
    amount = _amount(table)
    above = (bartlett + amount * current) * (1 - identity(p, white.dtype))
    pivots = diagonal(bartlett)
    if table.overrelaxation is None:
        on_diagonal = (2 * shapes - 1) * jnp.log(pivots) - pivots**2 / 2
    else:
        on_diagonal = _log_reflection(diagonal(current), pivots, shapes, amount)
    jacobians = jnp.log(diagonal(given.whitener)) + np.arange(p, 0, -1)[:, None] * jnp.log(
        diagonal(factor)
    )
    rest = jacobians + on_diagonal - white**2 / 2
    return rest.sum(axis=0) - (above**2).sum(axis=(0, 1)) / (2 * (1 - amount**2))


def _log_reflection(old: Array, new: Array, shapes: Array, amount: Array) -> Array:
    """Return the log density of an accepted move of `relax_factor`'s diagonal.

    Its other outcomes get -inf. They are never shared, which leaves both chains' laws exact.
    """
    d = jnp.maximum(shapes - 1 / 3, 1e-3)
    w_old, w_new = (jnp.cbrt(pivots**2 / 2 / d) - 1 for pivots in (old, new))
    typical = 9 * d * jnp.maximum(w_old**2, w_new**2) < TYPICAL**2
    moved = typical & (shapes > 1) & (jnp.abs(new - old) > 1e-11 * old)
    accepted = jnp.minimum(3 * d * (variates.log1p_tail(w_new) - variates.log1p_tail(w_old)), 0)
    proposed = -9 * d * (w_new + amount * w_old) ** 2 / (2 * (1 - amount**2)) - jnp.log(new) / 3
    return jnp.where(moved, proposed + accepted, -np.inf)


def _gamma_shapes(prior: collapsed.Prior, table: collapsed.Data) -> Array:
    return parameters.gamma_shapes(prior.base, table.num_rows)[1][:, None]


def _amount(table: collapsed.Data) -> Any:
    return 0.0 if table.overrelaxation is None else table.overrelaxation


def _twice(keys: Array) -> Array:
    return jnp.concatenate([keys, keys])


def _joined(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), first, second)


def _halves(both: Any) -> tuple[Any, Any]:
    first, second = (jax.tree.map(lambda a, i=i: jnp.split(a, 2, -1)[i], both) for i in (0, 1))
    return first, second


def _where(chosen: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), yes, no)
