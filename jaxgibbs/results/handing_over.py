"""Stack imputations as Stata's `mi import flong`, or SPSS's multiple imputation, takes them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.io.labelled_output import legal_names
from jaxgibbs.options import check_choice
from jaxgibbs.results.completions import Completions
from jaxgibbs.tables import locate_columns
from jaxgibbs.tables.carrying import codebook_attrs, codebook_of, without_codebook
from jaxgibbs.tables.frames import unique_names

_IMPUTATION = "Imputation_"


def check_layout(layout: str, mean: bool, include_original: bool) -> None:
    check_choice("layout", layout, ("mice", "stata", "spss"))
    if mean and (include_original or layout != "mice"):
        other = "`include_original`" if include_original else "have a `layout`"
        raise InputError(f"`mean` writes one table, so it cannot {other}. Choose one.")


def handed_over(
    completions: Completions, stacked: pd.DataFrame, layout: str, format: str
) -> tuple[pd.DataFrame, str]:
    """Rearrange tables that are `stacked` after the original one. Also returns what to run."""
    book, n = codebook_of(stacked), completions.table.num_rows
    if layout == "spss":
        if _IMPUTATION in stacked:
            raise InputError(f"The table already has a column {_IMPUTATION!r}. Rename it.")
        frame = stacked.drop(columns=".id").rename(columns={".imp": _IMPUTATION})
        book = replace(
            book,
            variable_labels=book.variable_labels | {_IMPUTATION: "Imputation Number"},
            value_labels=book.value_labels | {_IMPUTATION: {0: "Original data"}},
            measures=book.measures | {_IMPUTATION: "nominal"},
        )
        commands = ["In SPSS, open it and run:", f"SPLIT FILE LAYERED BY {_IMPUTATION}."]
    else:
        number, row = unique_names([*stacked.columns, "mi_m", "mi_id"])[-2:]
        frame = stacked.rename(columns={".imp": number, ".id": row}).rename(columns=str)
        gaps = frame.isna().to_numpy().reshape(-1, n, frame.shape[1])
        is_filled = dict(zip(frame.columns, (gaps[0] & ~gaps[1:].all(axis=0)).T, strict=True))
        filled = [name for name, cells in is_filled.items() if cells.any()]
        for name in filled:  # Stata registers only numbers as imputed
            if pd.api.types.infer_dtype(frame[name]) == "string":
                frame[name] = frame[name].astype("category")
        # Stata never imputes .a to .z, and would put them back.
        kinds = {
            name: pd.Series(cells).mask(np.tile(is_filled[name], len(gaps))).array
            for name, cells in book.missing_kinds.items()
        }
        book = replace(book, missing_kinds=kinds)
        legal = (
            legal_names(list(frame.columns), "dta") if format == "dta" else {x: x for x in frame}
        )
        commands = [
            "In Stata, open it and run:",
            *_stata_commands(completions, legal, number, row, filled),
        ]
    frame.attrs = without_codebook(frame.attrs) | codebook_attrs(frame, book)
    return frame, "\n  ".join(commands)


def _stata_commands(
    completions: Completions, legal: dict[str, str], number: str, row: str, filled: list[str]
) -> list[str]:
    table, finishing = completions.table, completions.finishing
    spelt = {
        x: str(table.labels[at]) for x, at in locate_columns(completions.schema, table).items()
    }
    derived = {spelt.get(name) for name in finishing.derived}
    command = f"mi import flong, m({legal[number]}) id({legal[row]})"
    for option, is_passive in (("imputed", False), ("passive", True)):
        if own := [legal[name] for name in filled if (name in derived) == is_passive]:
            command += f" {option}({' '.join(own)})"
    if not finishing.survey:
        return [f"{command} clear"]
    names = {role: legal[spelt[name]] for role, name in finishing.survey.names.items()}
    weights = f" [pweight={names['weights']}]" if "weights" in names else ""
    strata = f", strata({names['strata']}) singleunit(centered)" if "strata" in names else ""
    return [f"{command} clear", f"mi svyset {names.get('psu', '_n')}{weights}{strata}"]
