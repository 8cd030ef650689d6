"""Run one task for each piece of a table, on threads or on Dask, and take the results in order.

Tasks are pure, or write whole files under fixed names. So Dask may run one again when a worker
dies, and no result depends on which worker ran it.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from jaxgibbs.errors import InputError, import_extra
from jaxgibbs.streaming.settings import StreamOptions

Map = Callable[[Callable, Iterable[tuple]], Iterator]
"""Takes a function and each task's arguments, the first of which is a piece."""

# A terminal sends Ctrl-C to the workers too; it is for their parent, which then closes them.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_TASKS_A_THREAD = 3  # in flight, which bounds the results that wait their turn
_PARTITIONS_AT_ONCE = 64  # partitions computed together share the work that they have in common


@contextmanager
def open_client(settings: StreamOptions) -> Iterator[Any]:
    """Yield a client of the cluster that the settings ask for, or None."""
    if not settings.uses_cluster:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        target = settings.scheduler or stack.enter_context(local_cluster(settings.workers))
        if isinstance(target, distributed.Client):
            yield target
            return
        try:
            client = distributed.Client(target, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"`scheduler` is {target!r}, where no Dask scheduler answers ({error}). Give an "
                "address such as tcp://HOST:8786."
            ) from error
        with closing(client):
            yield client


def local_cluster(workers: int | None) -> Any:
    """Start worker processes that listen on loopback only, with no dashboard."""
    return import_extra("distributed", "dask").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def open_workers(settings: StreamOptions, partitions: bool) -> Iterator[Map]:
    """Yield a map. `partitions` says that the pieces are Dask's delayed ones."""
    with open_client(settings) as client, ExitStack() as stack:
        if partitions:
            yield partial(_map_partitions, client)
        elif client is not None:
            threads = max(sum(client.nthreads().values()), 1)
            yield partial(_map_in_order, partial(client.submit, pure=False), threads)
        else:
            stack.enter_context(threadpool_limits(1, "blas"))  # each core has a piece already
            pool = ThreadPoolExecutor(settings.threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            yield partial(_map_in_order, pool.submit, settings.threads)


def _map_in_order(
    submit: Callable, threads: int, function: Callable, tasks: Iterable[tuple]
) -> Iterator:
    waiting: deque = deque()
    for task in tasks:
        # Bound beforehand, as Dask would take the tuples among the arguments apart.
        waiting.append(submit(_call, _Task(function, task)))
        if len(waiting) >= _TASKS_A_THREAD * threads:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def _map_partitions(client: Any, function: Callable, tasks: Iterable[tuple]) -> Iterator:
    """With no client, Dask's own default applies: the user's client, or else threads."""
    import dask

    tasks = iter(tasks)
    size = max(
        _PARTITIONS_AT_ONCE, _TASKS_A_THREAD * sum(client.nthreads().values()) if client else 0
    )
    while batch := list(islice(tasks, size)):
        calls = [delayed_call(function, task) for task in batch]
        yield from dask.compute(*calls, scheduler=client)


def delayed_call(function: Callable, task: tuple) -> Any:
    """Call a function lazily on a delayed partition, the task's first argument."""
    import dask

    return dask.delayed(_call)(_Task(function, task[1:]), task[0])


class _Task:
    def __init__(self, function: Callable, arguments: tuple) -> None:
        self.function, self.arguments = function, arguments


def _call(task: _Task, *first: Any) -> Any:
    return task.function(*first, *task.arguments)
