"""Fit or impute a file, a folder or a Dask DataFrame: in memory if it is small, else streamed."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from jaxgibbs.api.checkpoints import Checkpoint, has_saved, unfinished_run
from jaxgibbs.api.finishing import Finishing
from jaxgibbs.api.fit import Fit, fit_problem
from jaxgibbs.api.streaming import modelling
from jaxgibbs.api.streaming.first_pass import first_pass, head_frame
from jaxgibbs.api.streaming.refusals import NotStreamable, check_new_rows, check_options
from jaxgibbs.api.streaming.results import StreamedFit, StreamedImputations
from jaxgibbs.api.streaming.settings import StreamOptions, in_memory_bytes
from jaxgibbs.api.streaming.survey import Planned
from jaxgibbs.engine.convergence import Standard
from jaxgibbs.engine.memory import format_bytes
from jaxgibbs.errors import InputError, warn
from jaxgibbs.options import ModelOptions, RunOptions, split_options
from jaxgibbs.tables import locate_columns
from jaxgibbs.tables.files.reading import read_frame
from jaxgibbs.tables.large import is_dask
from jaxgibbs.tables.large.opening import estimate_cells


def fit_large(
    data: Any, given: dict[str, Any], goal: Standard, fit_in_memory: Callable[..., Fit]
) -> Fit:
    options, model, settings = split_options(given, RunOptions, ModelOptions, StreamOptions)
    if settings.streams(data, 0, options.checkpoint):
        return fit_streamed(data, options, model, settings, goal)
    own = {field.name for field in fields(StreamOptions)}
    others = {name: value for name, value in given.items() if name not in own}
    return fit_in_memory(read_frame(data, settings.read_options), others, goal)


def fit_streamed(
    data: Any,
    options: RunOptions,
    model: ModelOptions | Callable[[Any], ModelOptions],
    settings: StreamOptions,
    goal: Standard,
) -> StreamedFit:
    """Make the first pass and run the chains. `model` may be a function of the first rows."""
    try:
        if isinstance(model, ModelOptions):
            check_options(model)
        if options.checkpoint and not options.resume and has_saved(options.checkpoint):
            raise unfinished_run(options.checkpoint)
        table = settings.open(data, options.progress)
        if not isinstance(model, ModelOptions):
            check_options(model := model(head_frame(table)))
        origin = {
            "the table": table.identity,
            "how it is read": settings.read_options,
            "`memory`": settings.chunk_cells,
            "`seed`": options.seed,
            "`types`, `exclude` or `transforms`": (model.types, model.exclude, model.transforms),
        }
        checkpoint = options.checkpoint and Checkpoint(options, "plan", lambda: origin)
        choose = partial(modelling.choose_columns, model)
        surveyed = first_pass(table, choose, settings, options, checkpoint)
    except NotStreamable as error:
        raise InputError(f"{error} {_in_memory_remedy(data, settings)}") from None
    problem, doubts = modelling.set_up(surveyed, model)
    for message in (warnings := (*surveyed.warnings, *doubts)):
        warn(message)
    assert problem.schema is not None
    finishing = Finishing.from_options(surveyed.excerpt, problem.schema, model)
    fit = fit_problem(problem, options, None, finishing, warnings, goal)
    return StreamedFit.of(fit, surveyed, settings)


def impute_large(fit: Fit, data: Any, m: int, seed: int) -> Any:
    """Impute new rows that lie in files or in Dask. Their model need not collapse."""
    settings = getattr(fit, "_settings", StreamOptions())
    if is_dask(data):
        settings = StreamOptions(settings.memory, None, settings.workers, settings.scheduler)
    elif not settings.streams(data):
        return fit.impute(m, read_frame(data, settings.read_options), seed)
    schema, finishing = fit._problem.schema, fit._finishing.for_new_rows()
    check_new_rows(fit._problem, finishing)

    def choose(rows: Any, *_: Any) -> tuple[Planned, tuple]:
        assert schema is not None
        locate_columns(schema, rows)  # refuses a table that lacks a column
        return {}, ()

    surveyed = first_pass(
        settings.open(data, fit._options.progress), choose, settings, fit._options
    )
    for message in surveyed.warnings:
        warn(message)
    return StreamedImputations(fit, surveyed, finishing, settings, m, seed)


def _in_memory_remedy(data: Any, settings: StreamOptions) -> str:
    if is_dask(data):
        return (
            "Or fit a sample of the rows in memory, and pass all of them to fit.impute as `data`."
        )
    needed = format_bytes(in_memory_bytes(estimate_cells(data, settings.read_options) or 0))
    return f"Or turn `stream` off, and load the table, which needs {needed} or more."
