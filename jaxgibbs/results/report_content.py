"""Gather what the HTML report says of some imputations."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pandas as pd

from jaxgibbs.analysis.result_tables import figure
from jaxgibbs.errors import InputError
from jaxgibbs.io import atomic_path, check_writable
from jaxgibbs.options import checks_kinds
from jaxgibbs.report import page
from jaxgibbs.report.forest_plot import plot_forest
from jaxgibbs.results.comparison import Comparison
from jaxgibbs.results.completions import Completions
from jaxgibbs.results.draw_plots import Plots
from jaxgibbs.results.fit_display import MOST_ROWS
from jaxgibbs.results.imputation_display import column_table, warnings_of
from jaxgibbs.results.imputation_plots import ImputationPlots
from jaxgibbs.results.imputation_summary import summarise
from jaxgibbs.results.methods import methods_paragraph, model_phrase, seeds, versions
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.summary import convergence_sentence, convergence_warning, summary_table
from jaxgibbs.tables import locate_columns

_PARAMETERS_SHOWN = 10
_PANELS = 12

_PRIORS = {
    "HuangWand": "The prior is Huang and Wand's (2013), on the standardised columns: each "
    "correlation is uniform and each standard deviation half-t, and the means have wide normal "
    "priors. It is weak, but shrinks associations when there are few observed rows per column.",
    "Jeffreys": "Jeffreys' prior is flat in the means, and |Sigma|^(-(p + 1) / 2) in Sigma.",
    "shared-scale": "The components' covariances are inverse-Wishart about a scale that they share "
    "and that is learned from the data, which keeps a small component from collapsing.",
    "Uniform": "The prior is flat in the means and the covariance.",
    "Ridge": "The ridge prior shrinks correlations towards zero, and is flat in the means.",
    "SemiConjugate": "The prior, as given, is normal for the means and, independently, "
    "inverse-Wishart for the covariance.",
    "NormalInverseWishart": "The prior, as given, is inverse-Wishart for the covariance and, "
    "given it, normal for the means.",
}


@checks_kinds
def write_report(
    completions: Completions,
    path: str | os.PathLike,
    notes: Iterable[str],
    comparison: Comparison | None = None,
) -> None:
    check_writable(path)
    posterior, table, columns = completions.posterior, completions.table, column_table(completions)
    notes = [notes] if isinstance(notes, str) else list(notes)
    missing = completions.missing()
    slow = [] if posterior.converged else [convergence_warning(posterior)]
    model, account = posterior.problem.description, completions.finishing.account
    summary = summarise(completions)
    content = page.Content(
        rows=table.num_rows,
        complete_rows=int((~missing.any(axis=1)).sum()),
        m=len(completions.draws),
        notes=notes or list(getattr(table.data, "attrs", {}).get("notes", ())),
        columns=columns.to_dict("records"),
        warnings=[*slow, *warnings_of(completions), *_unplotted(columns)],
        model=[
            f"A {model_phrase(posterior)}."
            + (f" It was chosen because {account.reason}." if account else ""),
            *filter(None, [model.method, _PRIORS.get(model.prior or "")]),
        ],
        settings=_settings(completions),
        overall=summary.attrs["verdict"],
        compared=summary[summary["imputed"] != ""].reset_index().to_dict("records"),
        converged=posterior.converged,
        verdict=convergence_sentence(posterior),
        parameters=_slowest_parameters(posterior),
        methods=methods_paragraph(completions, comparison),
        analysis=comparison and _analysis(comparison),
        patterns=page.embedded(ImputationPlots(completions).patterns),
        trace=_if_any(lambda: Plots(posterior).trace(max_panels=6)),
        distributions=_distributions(completions, columns),
        correlations=_if_any(ImputationPlots(completions).correlations),
        paths=_if_any(ImputationPlots(completions).paths),
        dropout=_if_any(ImputationPlots(completions).dropout),
    )
    with atomic_path(path) as draft:
        draft.write_text(page.render(content), encoding="utf-8", errors="backslashreplace")


def _analysis(comparison: Comparison) -> page.Analysis:
    table, gathered = comparison.table, comparison.gathered
    ends, rows = ["estimate", "conf_low", "conf_high"], []
    for term, row in table.iterrows():
        cells = [str(term)]
        for prefix in ("", "complete_"):
            estimate, low, high, p = (figure(row[prefix + x], x) for x in (*ends, "p_value"))
            cells += [estimate, low and f"{low} to {high}", p]
            cells += [] if prefix else [figure(row["fmi"], "fmi")]
        rows.append(cells)
    shown = table.loc[gathered.terms[gathered.slopes] if gathered.slopes.any() else gathered.terms]
    fits = {"imputed": shown[ends].to_numpy().T}
    if comparison.complete_rows:
        fits["complete cases"] = shown[[f"complete_{x}" for x in ends]].to_numpy().T
    label = table.columns.name or "Estimate"
    forest = partial(plot_forest, list(shown.index), fits, label, comparison.exponentiated)
    basis = f"{comparison.basis}, beside the {comparison.complete_rows:,} complete cases."
    return page.Analysis(
        comparison.title, comparison.analysis.text, basis, rows, page.embedded(forest)
    )


def _if_any(plot: Callable[[], Any]) -> page.Image | None:
    """Leave out a plot that has nothing to show, such as the correlations of one column."""
    try:
        return page.embedded(plot)
    except InputError:
        return None


def _distributions(completions: Completions, columns: pd.DataFrame) -> list[page.Image]:
    """Give every incomplete column a panel, a readable number to a figure."""
    modelled = columns["column"].isin([column.name for column in completions.schema.modelled])
    filled = columns[modelled & (columns["filled"] > 0)]
    names = filled.nlargest(MOST_ROWS, "filled").sort_index()["column"].tolist()
    where = locate_columns(completions.schema, completions.table)
    names = [completions.table.names[where[name]] for name in names]  # new rows may lack labels
    groups = (names[start : start + _PANELS] for start in range(0, len(names), _PANELS))
    images = (
        _if_any(partial(ImputationPlots(completions).distributions, group)) for group in groups
    )
    return [image for image in images if image]


def _unplotted(columns: pd.DataFrame) -> list[str]:
    note = (
        f"Distributions are plotted for the {MOST_ROWS} columns with the most filled cells. "
        "imputations.plot.distributions(columns) plots any others."
    )
    return [note] if (columns["filled"] > 0).sum() > MOST_ROWS else []


def _slowest_parameters(posterior: Posterior) -> list[dict[str, Any]]:
    summary = summary_table(posterior)
    varying = summary[summary["sd"] > 1e-12 * summary["mean"].abs()]
    slowest = varying.sort_values("rhat", ascending=False).head(_PARAMETERS_SHOWN)
    return slowest.reset_index(names="name").to_dict("records")


def _settings(completions: Completions) -> dict[str, str]:
    posterior, options = completions.posterior, completions.posterior.options
    return {
        "Chains": f"{options.num_chains:,}",
        "Warm-up sweeps a chain": f"{posterior.num_warmup:,}",
        "Kept draws a chain": f"{posterior.run.num_draws:,}, thinning {options.thinning:,}",
        "Sweeps to forget a draw": f"{posterior.verdict.spacing:,}",
        "Precision": options.dtype,
        "Seed": seeds(completions),
        "Versions": versions(),
    }
