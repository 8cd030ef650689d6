"""Tables and sentences that say what a fit found, and whether to trust it."""

from typing import Literal

import numpy as np
import pandas as pd

from jaxgibbs import diagnostics
from jaxgibbs.api.entries import axis_labels, entry_name, flatten
from jaxgibbs.api.problem import Problem
from jaxgibbs.engine.convergence import CONVERGED
from jaxgibbs.engine.run import Run
from jaxgibbs.options import RunOptions


def summary_table(
    problem: Problem, run: Run, prob: float, interval: Literal["eti", "hdi"]
) -> pd.DataFrame:
    """Return one row for each entry. Values kept as moments only have no interval or tail ESS."""
    tables = []
    if run.draws:
        draws, names = flatten(problem, run.draws)
        tables.append(pd.DataFrame(diagnostics.summarize(draws, prob, interval)._asdict(), names))
    for name, moments in run.moments.items():
        sd, ess = np.sqrt(moments.pooled_variance()), moments.effective_size()
        columns = {
            "mean": moments.mean.mean(axis=0),
            "sd": sd,
            "mcse": sd / np.sqrt(ess),
            "ess_bulk": ess,
            "rhat": diagnostics.rhat_from_moments(moments.mean, moments.variance, moments.count),
        }
        values, names = flatten(problem, {name: np.stack(list(columns.values()))}, leading=1)
        tables.append(pd.DataFrame(values.T, names, list(columns)))
    return pd.concat(tables).reindex(columns=diagnostics.Summary._fields)


def convergence_sentence(run: Run) -> str:
    """Give the verdict with its two figures."""
    verdict = run.convergence
    assert verdict is not None
    if np.isinf(verdict.rhat) and verdict.ess < 1:
        return "Not converged: too few draws to tell."
    word = "Converged" if verdict.meets(CONVERGED) else "Not converged"
    return f"{word}: largest R-hat {verdict.rhat:.3f}, smallest ESS {verdict.ess:,.0f}."


def convergence_warning(problem: Problem, run: Run, options: RunOptions) -> str:
    """Name the worst parameters of a run that has not converged, and the remedy."""
    assert run.convergence is not None
    shapes = {name: values.shape[2:] for name, values in run.draws.items()}
    shapes |= {name: moments.mean.shape[1:] for name, moments in run.moments.items()}
    worst = "; ".join(
        f"{entry_name(name, axis_labels(problem, name, shapes[name]), entry)} "
        f"(R-hat {rhat:.3f}, ESS {ess:,.0f})"
        for name, entry, rhat, ess in run.convergence.worst[:3]
    )
    remedy = (
        f"Raise `max_sweeps` (now {options.max_sweeps:,})"
        if options.num_samples is None
        else "Raise `num_warmup` and `num_samples`, or leave them out to have them chosen"
    )
    return (
        f"The chains have not converged after {run.sweeps:,} sweeps; that needs R-hat at most "
        f"{CONVERGED.rhat} and ESS at least {CONVERGED.ess}. Worst: {worst or 'too few draws'}. "
        f"{remedy}, or call fit.extend. If they stay slow, the data say little about these "
        "parameters: exclude their columns, or use a more informative prior."
    )
