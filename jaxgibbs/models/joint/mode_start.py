"""Start the chains around the posterior mode, for `start="mode"`."""

import numpy as np

from jaxgibbs.analysis.em import is_singular, run_em, worst_fraction
from jaxgibbs.analysis.likelihood import gather_evidence
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import InputError
from jaxgibbs.models.joint.problem import NormalProblem
from jaxgibbs.options import RunOptions

_OVERDISPERSION = 2
_TOLERANCE = 0.01  # of the complete-data standard error, 1 / sqrt(rows)


def around_the_mode(problem: NormalProblem, options: RunOptions) -> Run:
    """Return a run of no sweeps, whose chains are wider apart than the posterior in all directions.

    They are drawn as from the posterior of a complete table with the mode's moments, and as few
    rows as the worst fraction of missing information leaves, and then fewer.
    """
    from scipy.stats import wishart

    assert problem.plan is not None
    evidence, rows = gather_evidence(problem.plan, few_shapes=False), problem.plan.num_rows
    theta, Sigma, *_ = run_em(evidence, problem.prior, _TOLERANCE / rows**0.5, options.max_sweeps)
    if is_singular(Sigma):
        raise InputError(
            "There is no mode to start from, as Sigma becomes singular. Use the default prior, or "
            "leave `start` out."
        )
    p, count = len(theta), options.num_superchains or options.num_chains
    observed = 1 - worst_fraction(evidence, problem.prior, theta, Sigma, tolerance=0.01)[0]
    size, rng = max(rows * observed / _OVERDISPERSION**2, 1), np.random.default_rng(options.seed)
    omega = wishart(size + p + 1, np.linalg.inv(Sigma) / (size + p + 1)).rvs(count, rng)
    # The sampler's root is upper triangular, which is the factor of Omega with its order reversed.
    root = np.linalg.cholesky(omega.reshape(count, p, p)[:, ::-1, ::-1])[:, ::-1, ::-1]
    means = theta + rng.normal(size=(count, p)) @ np.linalg.cholesky(Sigma / size).T
    states = {"coefficients": means[:, None], "root": root}
    repeats = options.num_chains // count
    return Run(states={k: v.repeat(repeats, 0).astype(options.dtype) for k, v in states.items()})
