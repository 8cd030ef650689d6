"""How a fit shows itself in a terminal and in a notebook."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgibbs import diagnostics
from jaxgibbs.api.entries import axis_labels, distinct_entries, entry_name
from jaxgibbs.api.summary import convergence_sentence
from jaxgibbs.tables.frames import listing

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit

MOST_ROWS = 200  # of any display, which gives each column a row up to here
_FEWEST_ROWS = 12


def headline(fit: "Fit") -> str:
    """Say in one line what was fitted, for how long, and whether it converged."""
    return " ".join(_sentences(fit))


def scale_notes(fit: "Fit") -> list[str]:
    """Name the columns whose means and covariances would be misread as the data's."""
    names = fit._problem.rescaled
    note = f"On a normal or latent scale, and not in the data's units: {listing(names, MOST_ROWS)}."
    return [note] if names else []


def as_text(fit: "Fit") -> str:
    table, note = _first_rows(fit)
    notes = [note, *(f"Warning: {warning}" for warning in fit._warnings)]
    return "\n".join([*_sentences(fit), "", table.to_string(), *notes])


def as_html(fit: "Fit") -> str:
    model, lengths, verdict = map(escape, _sentences(fit))
    table, note = _first_rows(fit)
    color = "#009E73" if fit.converged else "#D55E00"
    warnings = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in fit._warnings)
    # The classes keep a notebook from reading dollar signs in column names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{model}</b><br>{lengths}</p>'
        f'<p style="border-left: 4px solid {color}; padding-left: 0.6em">{verdict}</p>'
        f"{table.to_html(border=0, escape=True)}"
        f"<p><small>{escape(note)}</small></p>{warnings}</div>"
    )


def _sentences(fit: "Fit") -> tuple[str, str, str]:
    thinned = f", {fit.thinning:,} sweeps apart," if fit.thinning > 1 else ""
    return (
        f"Fit of a {fit._problem.description}.",
        f"{fit.num_chains:,} chain{'s' * (fit.num_chains > 1)} x {fit.num_samples:,} "
        f"draw{'s' * (fit.num_samples > 1)}{thinned} after {fit.num_warmup:,} sweeps of warm-up, "
        f"seed {fit.seed}.",
        convergence_sentence(fit._run, fit._options),
    )


def _first_rows(fit: "Fit") -> tuple[pd.DataFrame, str]:
    """Summarise only the entries that are shown, so that a large fit prints at once."""
    run, moments, total = fit._run, fit.moments, 0
    rows: dict[str, list[str]] = {}
    for name in (*run.draws, *moments):
        shape = run.draws[name].shape[2:] if name in run.draws else moments[name].mean.shape
        labels = axis_labels(fit._problem, name, shape)
        entries = np.argwhere(distinct_entries(fit._problem, name, shape))
        total += len(entries)
        room = len(entries) if name == "theta" or not rows else 0
        room = min(max(room, _FEWEST_ROWS - len(rows)), MOST_ROWS - len(rows))
        for entry in map(tuple, entries[:room]):
            if name in run.draws:
                x = run.draws[name][(..., *entry)]
                figures = [x.mean(), x.std(ddof=int(x.size > 1)), *diagnostics.eti(x)]
            else:
                figures = [moments[name].mean[entry], moments[name].sd[entry]]
            rows[entry_name(name, labels, entry)] = _rounded(figures)
    columns = ["mean", "sd", "2.5%", "97.5%"][: 4 if run.draws else 2]
    table = pd.DataFrame(list(rows.values()), list(rows), columns).fillna("")
    rest = f"the other {total - len(rows):,} entries, and " if total > len(rows) else ""
    pointer = f"fit.summary() has {rest}each entry's diagnostics."
    if rest:
        pointer += " print(fit.summary().to_string()) shows them all."
    return table, "\n".join([pointer, *scale_notes(fit)])


def _rounded(figures: list[float]) -> list[str]:
    """Give a row's figures the decimals that show three digits of its standard deviation."""
    sd = figures[1]
    if not 1e-5 < sd < 1e9:
        return [f"{figure:.6g}" for figure in figures]
    decimals = max(2 - int(np.floor(np.log10(sd))), 0)
    return [f"{figure:.{decimals}f}" for figure in figures]
