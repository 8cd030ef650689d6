"""Hide 20% of six predictors of happiness, impute them, and then predict the ladder score.

The data are the country-year panel of the World Happiness Report 2021 (DataPanelWHR2021C2.xls, or
a CSV copy), which is not distributed with jaxgibbs.
"""

import argparse
from pathlib import Path

import jaxgibbs as jg

TARGET = "Life Ladder"
PREDICTORS = [
    "Log GDP per capita",
    "Social support",
    "Healthy life expectancy at birth",
    "Freedom to make life choices",
    "Positive affect",
    "Negative affect",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="the data file")
    parser.add_argument("--repeats", type=int, default=5, help="masks to average over")
    arguments = parser.parse_args()
    if arguments.path is None:
        parser.print_help()
        return

    try:
        panel = jg.read_table(arguments.path).rename(columns={"Ladder score": TARGET})
    except jg.InputError as error:
        parser.error(str(error))
    if absent := [name for name in (TARGET, *PREDICTORS) if name not in panel]:
        parser.error(f"the file lacks the columns {absent}")
    complete = panel[[TARGET, *PREDICTORS]].dropna()
    print(f"{len(complete):,} of {len(panel):,} rows are complete.\n")

    evaluation = jg.evaluate(complete, 0.2, target=TARGET, repeats=arguments.repeats, seed=1)
    print(evaluation)

    Path("out").mkdir(exist_ok=True)
    evaluation.plot().savefig("out/world_happiness.png", dpi=150)
    print("\nWrote out/world_happiness.png")


if __name__ == "__main__":
    main()
