"""A regression on two covariates, one of which goes missing mostly where the outcome is high.

Dropping the incomplete rows biases the coefficients. Sampling the gaps with them does not.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import jaxgibbs as jg

FORMULA = "y ~ x1 + x2"
TRUTH = pd.Series({"Intercept": -2.0, "x1": 0.8, "x2": 2.0})


def simulate(rows=1000):
    generator = np.random.default_rng(0)
    x = generator.multivariate_normal([1, 1], [[1, 0.4], [0.4, 1]], rows)
    y = TRUTH.iloc[0] + x @ TRUTH.iloc[1:] + 1.5 * generator.normal(size=rows)
    table = pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1]})
    table.loc[generator.random(rows) < 1 / (1 + np.exp(2 - y)), "x2"] = np.nan
    table.loc[generator.random(rows) < 0.1, "x1"] = np.nan
    return table


def plot(table, completed, intervals):
    figure, (points, ranges) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    hidden = table.x2.isna()
    points.scatter(table.x2, table.y, s=9, color="#0072B2", label="Observed")
    points.scatter(completed.x2[hidden], table.y[hidden], s=9, color="#D55E00", label="Imputed")
    points.set(title="x2 is missing where y is high", xlabel="x2", ylabel="y")
    points.legend()
    for shift, (name, ends) in zip([-0.1, 0.1], intervals.items(), strict=True):
        low, high = (ends - TRUTH.to_numpy()[:, None]).T
        at = np.arange(len(TRUTH)) + shift
        ranges.errorbar((low + high) / 2, at, xerr=(high - low) / 2, fmt="o", label=name)
    ranges.axvline(0, color="grey", linestyle="--")
    ranges.set_yticks(range(len(TRUTH)), TRUTH.index)
    ranges.invert_yaxis()
    ranges.set(title="95% intervals", xlabel="Estimate minus truth")
    ranges.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), metavar="FOLDER")
    folder = parser.parse_args().out

    table = simulate()
    fit = jg.regression(table, FORMULA, seed=1)
    listwise = smf.ols(FORMULA, table).fit()
    beta = fit.draws["beta"].reshape(-1, len(TRUTH))
    estimates = {"truth": TRUTH, "complete cases": listwise.params, "all rows": beta.mean(axis=0)}
    print(f"{listwise.nobs:.0f} of {len(table)} rows are complete.")
    print(pd.DataFrame(estimates).round(2), end="\n\n")

    new = pd.DataFrame({"x1": [1.0, 1.0, np.nan], "x2": [2.0, np.nan, np.nan]})
    print("Predictions widen as a new row loses its covariates:")
    print(new.join(fit.predict(new)).round(2))

    intervals = {
        "Complete cases": listwise.conf_int().to_numpy(),
        "All rows": np.quantile(beta, [0.025, 0.975], axis=0).T,
    }
    folder.mkdir(parents=True, exist_ok=True)
    plot(table, fit.impute(1, seed=1)[0], intervals).savefig(folder / "regression.png", dpi=120)
    fit.plot.trace(["beta", "sigma"]).savefig(folder / "regression_trace.png", dpi=120)
    print(f"Wrote regression.png and regression_trace.png in {folder}")


if __name__ == "__main__":
    main()
