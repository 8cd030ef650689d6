"""How the sweeps that chains need grow with the missing share and with the correlation.

Each simulated table gets 1,024 chains in 16 superchains. Nested R-hat then says, at every single
sweep, whether the chains have forgotten where they started.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgibbs as jg

SUPERCHAINS = 16
Path("out").mkdir(exist_ok=True)
warnings.simplefilter("ignore", jg.ConvergenceWarning)  # the runs keep their warm-up on purpose


def simulate(share: float, correlation: float) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    rows = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 5000)
    return pd.DataFrame(rows, columns=["x", "y"]).mask(rng.random(rows.shape) < share)


def run(table: pd.DataFrame, chains: int, sweeps: int) -> jg.Fit:
    """Keep every sweep of the textbook sampler, whose rate EM predicts."""
    options = {"num_chains": chains, "num_superchains": SUPERCHAINS, "overrelaxation": 0}
    return jg.sample(table, num_warmup=0, num_samples=sweeps, seed=1, **options)


def sweeps_to_forget(fit: jg.Fit) -> float:
    """Return the first sweep at which every nested R-hat is below 1.05."""
    correlation = fit.correlations().draws[..., 0, 1:]
    x = np.concatenate([fit.draws["theta"], correlation], axis=-1)
    # With one draw a chain, and the sweeps as a parameter axis, each sweep is judged by itself.
    passed = jg.diagnostics.nested_rhat(x[:, None], SUPERCHAINS).max(axis=1) < 1.05
    return passed.argmax() + 1 if passed.any() else np.nan


records = []
for correlation in (0.0, 0.7, 0.95):
    for share in (0.1, 0.3, 0.5, 0.7, 0.8):
        table = simulate(share, correlation)
        fraction = jg.em(table).worst_fraction
        fit = run(table, 1024, sweeps=round(14 / (1 - fraction)))
        records.append((correlation, share, fraction, sweeps_to_forget(fit)))
study = pd.DataFrame(records, columns=["correlation", "missing", "worst_fraction", "sweeps"])
print(study.round(2).to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for correlation, part in study.groupby("correlation"):
    left.plot(part.missing, part.sweeps, "o-", label=f"correlation {correlation}")
    right.plot(-1 / np.log(part.worst_fraction), part.sweeps, "o")
left.set(xlabel="Share of cells missing", ylabel="Sweeps until nested R-hat < 1.05")
right.set(xlabel="EM's time constant, -1 / log(worst fraction)")
left.legend(frameon=False)
figure.savefig("out/convergence_study.png", dpi=110)

# A closer look at the last table: its chains, and a bound that needs no heuristic.
fit.plot.trace().savefig("out/convergence_trace.png", dpi=110)
fit.plot.rhat().savefig("out/convergence_rhat.png", dpi=110)
bound = jg.coupling_bound(table, overrelaxation=0, seed=1)
bound.plot().savefig("out/convergence_bound.png", dpi=110)
print(f"\nCorrelation {correlation}, {share:.0%} missing. {bound}\nThe plots are in out/.")
