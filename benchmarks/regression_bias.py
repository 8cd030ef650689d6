"""Bias and coverage of regression coefficients when gaps depend on the outcome.

Each table has 500 rows. x is hidden with a chance that rises with y, in 200 of them.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import jaxgibbs as jg

ROWS, HIDDEN = 500, 200
# Each formula's coefficients, and the one that is reported.
CASES = {
    "y ~ x + u": ([1.0, 1.0, 1.0], "x"),
    "y ~ x + u + I(x ** 2)": ([1.0, 1.0, 1.0, 0.5], "I(x ** 2)"),
}


def simulate(number, beta):
    generator = np.random.default_rng(number)
    x, u = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], ROWS).T
    y = beta @ np.array([x**0, x, u, x**2][: len(beta)]) + generator.normal(size=ROWS)
    hidden = np.argsort(y + generator.logistic(size=ROWS))[-HIDDEN:]
    x[hidden] = np.nan
    return pd.DataFrame({"y": y, "x": x, "u": u})


def complete_cases(table, formula, term):
    result = smf.ols(formula, table).fit()
    return result.params[term], *result.conf_int().loc[term]


def normal_imputations(table, formula, term):
    return (
        jg.impute(table, seed=1, model="normal")
        .pool(formula)
        .loc[term, ["estimate", "conf_low", "conf_high"]]
    )


def regression(table, formula, term):
    fit = jg.regression(table, formula, seed=1)
    draws = fit.draws["beta"][..., fit.terms.index(term)]
    return draws.mean(), *np.quantile(draws, [0.025, 0.975])


METHODS = {
    "Complete cases": complete_cases,
    "`jg.impute`, then pool": normal_imputations,
    "`jg.regression`": regression,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 tables instead of 500")
    count = 3 if parser.parse_args().quick else 500
    warnings.simplefilter("ignore", jg.DataWarning)

    print("| Formula | Term | Truth | Method | Bias (standard error) | 95% intervals that cover |")
    print("|---" * 6 + "|")
    for formula, (beta, term) in CASES.items():
        truth, tables = (
            beta[1] if term == "x" else beta[-1],
            [simulate(i, np.array(beta)) for i in range(count)],
        )
        for name, method in METHODS.items():
            estimate, low, high = np.array(
                [method(table, formula, term) for table in tables], float
            ).T
            bias = f"{estimate.mean() - truth:+.3f} ({estimate.std(ddof=1) / count**0.5:.3f})"
            covered = np.count_nonzero((low < truth) & (truth < high))
            print(
                f"| `{formula}` | `{term}` | {truth:g} | {name} | {bias} | {covered} of {count} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
