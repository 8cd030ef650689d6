"""Hide a fifth of each Iris measurement, and impute it by one normal and by a mixture of three.

The species is not given. Every option is at its default. Errors are in centimetres.
"""

import argparse
import warnings

import numpy as np
from sklearn.datasets import load_iris

import jaxgibbs as jg

MODELS = {"One normal": 1, "Three components": 3}


def score(truth, mask_number, components):
    """Return each column's mean absolute error, and whether the chains converged."""
    generator = np.random.default_rng(mask_number)
    hidden = np.column_stack([generator.permutation(150) < 30 for _ in range(4)])
    imputations = jg.impute(np.where(hidden, np.nan, truth), 4, seed=1, components=components)
    errors = np.abs(imputations.mean() - truth).mean(axis=0, where=hidden)
    return [*errors, errors.mean(), imputations.fit.converged]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 masks instead of 30")
    masks = 2 if parser.parse_args().quick else 30
    warnings.simplefilter("ignore", jg.ConvergenceWarning)  # counted in the table
    warnings.simplefilter("ignore", jg.DataWarning)

    truth = load_iris().data
    print("| Model | Sepal length | Sepal width | Petal length | Petal width | All | Converged |")
    print("|---" * 7 + "|")
    overall = []
    for name, components in MODELS.items():
        scores = np.array([score(truth, number, components) for number in range(masks)])
        errors = " | ".join(f"{error:.3f}" for error in scores[:, :5].mean(axis=0))
        print(f"| {name} | {errors} | {scores[:, 5].sum():.0f} of {masks} |", flush=True)
        overall.append(scores[:, 4])
    gain = (overall[0] - overall[1]) / overall[0].mean()
    wins = np.count_nonzero(gain > 0)
    print(
        f"\nThree components lower the error by {gain.mean():.1%} (standard error "
        f"{gain.std(ddof=1) / masks**0.5:.1%}), and on {wins} of {masks} masks."
    )


if __name__ == "__main__":
    main()
