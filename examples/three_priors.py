"""Three priors for a proportion, updated by the same survey: 26 of 100 students say yes."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

from jaxgibbs.analysis import conjugate


def trapezoid(p):
    """Rise to a plateau between 0.1 and 0.3, and rule out anything above one half."""
    return np.interp(p, [0, 0.1, 0.3, 0.5], [0, 2, 2, 0])


def plot(results):
    figure, (before, after, ahead) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    p, count = np.linspace(0.001, 0.999, 999), np.arange(21)
    for (name, result), style in zip(results.items(), ["-", "--", ":"], strict=True):
        before.plot(p, np.exp(result.prior.log_prob(p)), style, label=name)
        after.plot(p, np.exp(result.posterior.log_prob(p)), style)
        ahead.plot(count, np.exp(result.predictive(20).log_prob(count)), style, marker=".")
    before.set(title="Priors", xlabel="Share in favour", ylabel="Density")
    after.set(title="Posteriors after 26 of 100", xlabel="Share in favour", ylabel="Density")
    after.set_xlim(0.05, 0.5)
    ahead.set(title="The next 20 students", xlabel="Number in favour", ylabel="Probability")
    ahead.set_xticks(count[::5])
    before.legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), metavar="FOLDER")
    folder = parser.parse_args().out

    priors = {
        "Beta(4.8, 19.2)": dist.Beta(4.8, 19.2),
        "Uniform": dist.Beta(1.0, 1.0),
        "Trapezoid": conjugate.density(trapezoid, 0, 0.5),
    }
    results = {name: conjugate.binomial(26, 100, prior) for name, prior in priors.items()}
    print("Posteriors, with 95% highest-density intervals:")
    print(conjugate.compare(results, interval="hdi").round(4).to_string())

    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "three_priors.png"
    plot(results).savefig(path, dpi=120)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
