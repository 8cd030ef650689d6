"""Reading scores out of 100, before and after a course: did the class gain, and will a pupil?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgibbs as jg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="two columns of scores; by default 22 simulated pupils")
if path := parser.parse_args().file:
    scores = jg.read_table(path)
else:
    rows = np.random.default_rng(1).multivariate_normal([47, 54], [[180, 145], [145, 240]], 22)
    scores = pd.DataFrame(rows.round(), columns=["pretest", "posttest"])

# The means lie within 0 to 100 with probability 0.95, and the tests measure similar things.
spread = 25**2 * np.array([[1, 0.5], [0.5, 1]])
prior = jg.priors.SemiConjugate(mu0=[50, 50], Lambda0=spread, nu0=4, S0=spread)
fit = jg.sample(scores, prior, num_samples=2500, seed=1)
before, after = fit.columns

gain = fit.derive(lambda draw: draw["theta"][1] - draw["theta"][0], "mean gain")
pupils = fit.posterior_predictive(10_000, seed=1)
print(pd.concat([gain.summary(), fit.correlations().summary()]).round(3).to_string())
print(f"P(the mean rose) = {gain.probability(above=0):.3f}")
print(f"P(a new pupil's score rises) = {(pupils[after] > pupils[before]).mean():.3f}")

figure, ((means, new), densities) = plt.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
fit.plot.joint(f"theta[{before}]", f"theta[{after}]", ax=means)
new.scatter(pupils[before][:2000], pupils[after][:2000], 6, alpha=0.3, label="predicted pupils")
new.scatter(scores[before], scores[after], 18, "black", label="the class")
new.set(xlabel=before, ylabel=after)
new.legend()
for ax in (means, new):
    ax.axline((50, 50), slope=1, color="grey", linestyle="--")
gain.plot.density(ax=densities[0])
fit.correlations().plot.density(ax=densities[1])
Path("out").mkdir(exist_ok=True)
figure.savefig("out/reading_scores.png", dpi=110)
print("Wrote out/reading_scores.png")
