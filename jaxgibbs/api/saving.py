"""Save a Fit, and open it again."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxgibbs.api.archive import is_stored, read_archive, stored, write_archive
from jaxgibbs.engine.convergence import Convergence, Laggard
from jaxgibbs.engine.moments import Moments
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import InputError
from jaxgibbs.options import RunOptions
from jaxgibbs.plan.patterns import Plan
from jaxgibbs.plan.standardise import Units
from jaxgibbs.priors import Canonical

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit

_LOWER_RECORDS: dict[str, type] = {
    "run": Run,
    "run options": RunOptions,
    "moments": Moments,
    "convergence": Convergence,
    "laggard": Laggard,
    "plan": Plan,
    "units": Units,
    "canonical prior": Canonical,
}
# These belong to the process that made the fit, or hold code.
_SESSION_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["device", "progress", "quantities", "checkpoint"]),
    "resume": False,
}
for _tag, _record in _LOWER_RECORDS.items():
    stored(_tag)(_record)


def save(fit: "Fit", path: str | os.PathLike, include_data: bool) -> None:
    fit = fit if include_data else fit._without_rows()
    if not is_stored(fit._problem):
        raise InputError("This model cannot be saved. Save `fit.draws` or `fit.to_arviz()`.")
    kept = list(fit._run.draws) if fit._run.moments else None
    content = {
        "problem": fit._problem,
        "run": fit._run,
        "options": replace(fit._options, **_SESSION_OPTIONS, keep=kept),
        "table": fit._table,
        "finishing": fit._finishing.storable(),
        "warnings": fit._warnings,
    }
    write_archive(path, "fit", content)


def load(
    path: str | os.PathLike,
    *,
    quantities: Mapping[str, Callable] | None = None,
    derived: Mapping[Any, Callable] | None = None,
    device: Any = None,
) -> "Fit":
    """Open a fit that `Fit.save` wrote.

    A file holds no code. If the fit had `quantities` or `derived` functions, pass them again in
    order to extend it or to impute. `device` is where that work will run.
    """
    from jaxgibbs.api import format1
    from jaxgibbs.api.fit import fit_class

    import_module("jaxgibbs.api.problems").register_all()
    content, version = read_archive(path, "fit")
    if version == 1:
        content["run"] = format1.upgraded_run(content["run"], content["problem"])
    content["options"] = replace(content["options"], quantities=quantities, device=device)
    content["finishing"] = content["finishing"].with_functions(derived)
    return fit_class(content["problem"])(**content)
