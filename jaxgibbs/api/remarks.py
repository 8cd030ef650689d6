"""Put the options that name a column into words, for summaries and the methods paragraph."""

from typing import Any

from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Table


def column_remarks(table: Table, options: ModelOptions) -> dict[str, str]:
    """Return, by column name, a phrase that completes "The column was ...", given valid options."""
    phrases: list[tuple[Any, str]] = [
        *((label, _bounded(*ends)) for label, ends in (options.bounds or {}).items()),
        *((label, f"modelled on the {x} scale") for label, x in (options.transforms or {}).items()),
        *((label, "censored where missing") for label in options.censored or ()),
    ]
    if options.covariates is not None:
        from jaxgibbs.tables.covariates import covariate_labels

        phrases += [(label, "a covariate") for label in covariate_labels(table, options.covariates)]
    if options.cluster is not None:
        phrases.append((options.cluster, "the cluster, with random intercepts"))
    if options.by is not None:
        phrases.append((options.by, "used to form groups that were imputed separately"))
    remarks: dict[str, list[str]] = {}
    for label, phrase in phrases:
        for position in table.positions(label, "options"):
            remarks.setdefault(table.names[position], []).append(phrase)
    return {name: " and ".join(own) for name, own in remarks.items()}


def _bounded(lower: Any, upper: Any) -> str:
    ends = {"below": lower, "above": upper}
    given = [f"{side} by {end}" for side, end in ends.items() if end is not None]
    return f"bounded {' and '.join(given)}" if given else "unbounded"
