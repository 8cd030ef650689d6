"""NumPyro's NUTS on the observed-data likelihood, with every advantage that we take ourselves.

Columns are standardised, patterns are reduced to their Gram matrices, and each core runs a chain.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.speed.python_peers import Task, smallest_ess, timed
from jaxgibbs import reference
from jaxgibbs.plan.patterns import group_rows

_WARMUP, _DRAWS = 300, 1000


def model(seen: jax.Array, counts: jax.Array, sums: jax.Array, grams: jax.Array) -> None:
    p = seen.shape[1]
    theta = numpyro.sample("theta", dist.Normal(0, 100).expand([p]))
    sd = numpyro.sample("sd", dist.HalfCauchy(5).expand([p]))
    factor = sd[:, None] * numpyro.sample("factor", dist.LKJCholesky(p))
    Sigma = numpyro.deterministic("Sigma", factor @ factor.T)
    mean = theta * seen
    cross = (sums - counts[:, None] * mean / 2)[:, :, None] * mean[:, None]
    blocks = jnp.linalg.cholesky(jnp.where(seen[:, :, None] & seen[:, None], Sigma, np.eye(p)))
    white = jax.scipy.linalg.cho_solve((blocks, True), grams - cross - cross.mT)
    log_roots = jnp.log(jnp.diagonal(blocks, 0, 1, 2)).sum(axis=1)
    numpyro.factor("rows", -counts @ log_roots - jnp.trace(white, 0, 1, 2).sum() / 2)


def _statistics(y: np.ndarray) -> tuple[np.ndarray, ...]:
    order, starts, counts = group_rows(np.isnan(y))
    groups = np.split(np.nan_to_num(y[order]), starts[1:])
    sums, grams = np.array([g.sum(axis=0) for g in groups]), np.array([g.T @ g for g in groups])
    return ~np.isnan(y[order[starts]]), counts * 1.0, sums, grams


def run(task: Task) -> None:
    numpyro.enable_x64()
    numpyro.set_host_device_count(min(os.cpu_count() or 1, 4))
    center, scale = np.nanmean(task.table, axis=0), np.nanstd(task.table, axis=0)
    set_up, statistics = timed(lambda: _statistics((task.table - center) / scale))
    statistics = tuple(map(jnp.asarray, statistics))
    p, chains = len(center), jax.local_device_count()
    start = init_to_value(values={"theta": jnp.zeros(p), "sd": jnp.ones(p), "factor": jnp.eye(p)})
    kernel = NUTS(model, init_strategy=start, dense_mass=p <= 4)
    mcmc = MCMC(
        kernel, num_warmup=_WARMUP, num_samples=_DRAWS, num_chains=chains, progress_bar=False
    )

    def draws(key: int) -> tuple[np.ndarray, np.ndarray]:
        mcmc.run(jax.random.key(key), *statistics)
        mcmc.post_warmup_state = mcmc.last_state
        found = mcmc.get_samples(group_by_chain=True)
        return np.asarray(found["theta"]), np.asarray(found["Sigma"])

    first, (theta, Sigma) = timed(lambda: draws(0))
    last = {
        "theta": center + scale * theta[:1, -1:],
        "Sigma": Sigma[:1, -1:] * np.outer(scale, scale),
    }
    task.store(reference.ReferenceFit(task.table, last).impute(1, seed=1)[0])
    task.report(impute_seconds=set_up + first)

    # MCMC.run compiles on every call, so the adapted kernel is scanned by hand.
    def chain(state: object) -> dict[str, jax.Array]:
        def step(state: object, _: None) -> tuple[object, dict[str, jax.Array]]:
            state = kernel.sample(state, statistics, {})
            return state, kernel.postprocess_fn(statistics, {})(state.z)

        return jax.lax.scan(step, state, length=_DRAWS)[1]

    states = jax.tree.map(lambda leaf: leaf if chains > 1 else leaf[None], mcmc.last_state)
    compiled = jax.pmap(chain).lower(states).compile()
    taken, found = timed(lambda: jax.block_until_ready(compiled(states)))
    ess = smallest_ess(np.asarray(found["theta"]), np.asarray(found["Sigma"]))
    task.report(sweep_seconds=taken / _DRAWS / chains, ess_per_second=ess / taken)
