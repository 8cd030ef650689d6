"""`sample_many` and `impute_many`: one call for many tables, as in a simulation study."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np

from jaxgibbs.api.keywords import ImputeKeywords, lists_keywords
from jaxgibbs.api.sampling import impute, sample
from jaxgibbs.engine.progress import Progress
from jaxgibbs.errors import DataWarning, InputError, NumericalError, collected_warnings, warn
from jaxgibbs.options import check_kinds, resolve_seed, whole_number
from jaxgibbs.phrases import listing
from jaxgibbs.results.fit import Fit
from jaxgibbs.results.imputations import Imputations

_TABLE_SEEDS = 2
_MESSAGES_SHOWN = 3


class _Outcome(NamedTuple):
    result: Any  # None if the table failed
    said: list[tuple[str, type[Warning]]]
    failure: Exception | None


@lists_keywords
def sample_many(
    tables: Iterable[Any], seed: int | None = None, **options: Unpack[ImputeKeywords]
) -> list[Fit | None]:
    """Return what `sample` gives for each table. See `impute_many`."""
    return _for_each(sample, tables, seed, {**options})


@lists_keywords
def impute_many(
    tables: Iterable[Any], m: int = 20, seed: int | None = None, **options: Unpack[ImputeKeywords]
) -> list[Imputations[Fit] | None]:
    """Return what `impute` gives for each table, with the same options for all.

    A table's seed follows from `seed` and its position, so its result does not depend on the other
    tables. One that is refused, or fails, gives None. Warnings name the tables by position.
    """
    return _for_each(impute, tables, seed, {**options, "m": whole_number("m", m, 1)})


def _for_each(call: Callable, tables: Any, seed: int | None, options: dict[str, Any]) -> list[Any]:
    check_kinds(shown := {"progress": options.pop("progress", None)})
    if options.get("checkpoint") is not None:
        raise InputError("A `checkpoint` holds the run of one table. Leave it out.")
    is_one = hasattr(tables, "columns") or getattr(tables, "ndim", 3) != 3
    if is_one or isinstance(tables, str | Mapping) or not isinstance(tables, Iterable):
        raise InputError(
            f"`tables` is a {type(tables).__name__}. Give a list of tables, or an array (table, "
            f"row, column). For one table, call jaxgibbs.{call.__name__}."
        )
    tables, outcomes = list(tables), list[_Outcome]()
    source = np.random.SeedSequence(resolve_seed(seed), spawn_key=(_TABLE_SEEDS,))
    seeds = source.generate_state(len(tables), np.uint64).tolist()
    # One table's chains use every core. Threads for the rest would only wait for Python's lock.
    with Progress(shown["progress"], " tables") as progress:
        for table, own_seed in zip(tables, seeds, strict=True):
            with collected_warnings() as said:
                try:
                    result = call(table, seed=own_seed, progress=False, **options)
                    outcomes.append(_Outcome(result, said, None))
                except (InputError, NumericalError) as error:
                    outcomes.append(_Outcome(None, [], error))
            progress.update("Sampling", len(outcomes), len(tables))
    _report(outcomes)
    return [outcome.result for outcome in outcomes]


def _report(outcomes: list[_Outcome]) -> None:
    """Give one warning of each kind, and one for the failures. If all tables failed, raise."""
    failed = {at: x.failure for at, x in enumerate(outcomes) if x.failure}
    if failed and len(failed) == len(outcomes):
        raise type(failed[0])(f"No table gave a result. In table 0: {failed[0]}") from failed[0]
    if failed:
        heading = f"{_tables(failed)} gave no result, and the list has None there."
        warn(_with_messages(heading, [(at, str(error)) for at, error in failed.items()]))
    by_kind = defaultdict(list)
    for at, outcome in enumerate(outcomes):
        for message, kind in outcome.said:
            by_kind[kind].append((at, message))
    for kind, said in by_kind.items():
        fault = "drew warnings" if kind is DataWarning else "did not converge, or mixed slowly"
        warn(_with_messages(f"{_tables(dict(said))} {fault}.", said), kind)


def _tables(positions: Mapping[int, Any]) -> str:
    return f"Table{'s' * (len(positions) > 1)} {listing(positions, 30)} (counting from 0)"


def _with_messages(heading: str, said: list[tuple[int, str]]) -> str:
    firsts: dict[str, int] = {}
    for at, message in said:
        firsts.setdefault(message, at)
    shown = [f"In table {at}: {message}" for message, at in firsts.items()]
    rest = [f"There are {len(shown) - _MESSAGES_SHOWN:,} other messages."]
    return "\n".join([heading, *shown[:_MESSAGES_SHOWN], *rest * (len(shown) > _MESSAGES_SHOWN)])
