"""Hide 20% of Fisher's iris measurements, impute them, and then classify the species."""

import argparse
from pathlib import Path

from sklearn.datasets import load_iris

import jaxgibbs as jg


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="masks to average over")
    repeats = parser.parse_args().repeats

    iris = load_iris(as_frame=True)
    flowers = iris.data.assign(species=iris.target_names[iris.target])
    # Excluding the species keeps it out of the imputation model; it is still predicted.
    evaluation = jg.evaluate(
        flowers, 0.2, target="species", exclude=["species"], repeats=repeats, seed=1
    )
    print(evaluation)

    Path("out").mkdir(exist_ok=True)
    evaluation.plot().savefig("out/iris_imputation.png", dpi=150)
    print("\nWrote out/iris_imputation.png")


if __name__ == "__main__":
    main()
