"""How a fit shows itself in a terminal and in a notebook."""

from html import escape

import numpy as np
import pandas as pd

from jaxgibbs import diagnostics
from jaxgibbs.phrases import counted, listing
from jaxgibbs.results.entries import axis_labels, distinct_entries, entry_name
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.summary import convergence_sentence, running_moments

MOST_ROWS = 200  # of any display, which gives each column a row up to here
_FEWEST_ROWS = 12


def headline(posterior: Posterior) -> str:
    """Say in one line what was fitted, for how long, and whether it converged."""
    return " ".join(_sentences(posterior))


def scale_notes(posterior: Posterior) -> list[str]:
    """Name the figures that would be misread as the posterior of the data's own."""
    if posterior.problem.description.records_tables:
        return [
            "The means and correlations serve to compare chains, and their spreads are not for "
            "reporting. For estimates with intervals, use imputations.describe() or pool()."
        ]
    names = posterior.problem.rescaled
    note = f"On a normal or latent scale, and not in the data's units: {listing(names, MOST_ROWS)}."
    return [note] if names else []


def as_text(posterior: Posterior) -> str:
    table, note = _first_rows(posterior)
    notes = [note, *(f"Warning: {warning}" for warning in posterior.warnings)]
    return "\n".join([*_sentences(posterior), "", table.to_string(), *notes])


def as_html(posterior: Posterior) -> str:
    model, lengths, verdict = map(escape, _sentences(posterior))
    table, note = _first_rows(posterior)
    color = "#009E73" if posterior.converged else "#D55E00"
    warnings = "".join(
        f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in posterior.warnings
    )
    # The classes keep a notebook from reading dollar signs in column names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{model}</b><br>{lengths}</p>'
        f'<p style="border-left: 4px solid {color}; padding-left: 0.6em">{verdict}</p>'
        f"{table.to_html(border=0, escape=True)}"
        f"<p><small>{escape(note)}</small></p>{warnings}</div>"
    )


def _sentences(posterior: Posterior) -> tuple[str, str, str]:
    chains, thinning = posterior.options.num_chains, posterior.options.thinning
    draws = posterior.run.num_draws
    thinned = f", {thinning:,} sweeps apart," if thinning > 1 else ""
    return (
        f"Fit of a {posterior.problem.description}.",
        f"{counted(chains, 'chain')} x {counted(draws, 'draw')}{thinned} after "
        f"{posterior.num_warmup:,} sweeps of warm-up, seed {posterior.seed}.",
        convergence_sentence(posterior),
    )


def _first_rows(posterior: Posterior) -> tuple[pd.DataFrame, str]:
    """Summarise only the entries that are shown, so that a large fit prints at once."""
    run, moments, total = posterior.run, running_moments(posterior), 0
    rows: dict[str, list[str]] = {}
    for name in (*run.draws, *moments):
        shape = run.draws[name].shape[2:] if name in run.draws else moments[name].mean.shape
        labels = axis_labels(posterior.problem, name, shape)
        entries = np.argwhere(distinct_entries(posterior.problem, name, shape))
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
    return table, "\n".join([pointer, *scale_notes(posterior)])


def _rounded(figures: list[float]) -> list[str]:
    """Give a row's figures the decimals that show three digits of its standard deviation."""
    sd = figures[1]
    if not 1e-5 < sd < 1e9:
        return [f"{figure:.6g}" for figure in figures]
    decimals = max(2 - int(np.floor(np.log10(sd))), 0)
    return [f"{figure:.{decimals}f}" for figure in figures]
