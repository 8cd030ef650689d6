"""What is recorded of a fit and of its imputations, from public members alone."""

import hashlib

import numpy as np
import pandas as pd


def digest(values):
    heading = f"{values.dtype} {values.shape}".encode()
    return hashlib.sha256(heading + values.tobytes()).hexdigest()[:24]


def digests(fit, count=None):
    """Hash each value's first `count` draws."""
    return {name: digest(values[:, :count]) for name, values in fit.draws.items()}


def held(fit):
    """Describe exactly what a fit holds."""
    return {
        "columns": fit.columns,
        "num_warmup": fit.num_warmup,
        "num_samples": fit.num_samples,
        "draws": digests(fit),
        "chain_means": {name: m.chain_means.tolist() for name, m in fit.moments.items()},
        "chain_variances": {name: digest(m.chain_variances) for name, m in fit.moments.items()},
    }


def next_draw(fit, saved):
    """Return each chain's first draw after those `saved`. Moments must have just one more."""
    count = saved["num_samples"]
    return {name: values[:, count] for name, values in fit.draws.items()} | later_means(fit, saved)


def later_means(fit, saved):
    """Return, for values kept as moments, each chain's mean over the draws after those `saved`."""
    count, total = saved["num_samples"], fit.num_samples
    return {
        name: (total * moments.chain_means - count * np.array(saved["chain_means"][name]))
        / (total - count)
        for name, moments in fit.moments.items()
    }


def gap_statistics(table, filled, signal):
    """Summarise each column's imputed cells: their level, spread and fit to their own rows.

    `signal` is the factor behind the columns, which no model sees. Numbers count by their place
    among the observed ones, so that no statistic has long tails.
    """
    found = {}
    for name in table.columns[table.isna().any()]:
        gaps, seen = table[name].isna().to_numpy(), table[name].dropna()
        values = filled[name].to_numpy()[gaps]
        if pd.api.types.is_numeric_dtype(seen):
            place = np.searchsorted(np.sort(seen), values.astype(float)) / len(seen) - 0.5
            scores = {"place": place, "spread": place**2}
        else:
            scores = {level: values == level for level in sorted(set(seen))}
        for label, score in scores.items():
            found[f"{name} {label}"] = np.mean(score)
            found[f"{name} {label} by signal"] = np.mean(score * signal.to_numpy()[gaps])
    return found
