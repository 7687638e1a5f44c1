"""Doing a study's runs: one after another, or on a Dask cluster."""

import contextlib
import logging
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numba

from pp_netsafe.errors import InputError, NetSafeError
from pp_netsafe.study.folder import Finished, versions
from pp_netsafe.study.plan import Run

# Each run with what came of it, or the words for why it failed.
Outcomes = Iterator[tuple[Run, Finished | str]]
_CONNECT_S = 15


def serially(runs: list[Run], progress: Callable[[int], object]) -> Outcomes:
    """Do the runs in this process, and report each step to `progress`."""
    for run in runs:
        try:
            yield run, Finished(run, *run.simulate(lambda: progress(1)), versions())
        except NetSafeError as error:
            yield run, str(error)


def on_cluster(
    runs: list[Run], progress: Callable[[int], object], workers: int | None, scheduler: str | None
) -> Outcomes:
    """Do the runs on Dask, in the order in which they finish. A lost worker's run is done again."""
    if not runs:
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--workers and --scheduler need Dask. Install the extra 'dask'.") from None
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=min(workers or 1, len(runs)), threads_per_worker=1, host="127.0.0.1",
                dashboard_address=None, silence_logs=logging.CRITICAL, memory_limit=0,
            )  # fmt: skip
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler} cannot be reached: {error}") from None
        # As bytes, because Dask would take the run and its net apart in search of tasks.
        futures = {client.submit(_work, pickle.dumps(run), pure=False): run for run in runs}
        for future in distributed.as_completed(futures, loop=client.loop):
            run = futures[future]
            progress(len(run.reference_mw))
            try:
                outcome: Finished | str = Finished(run, *future.result())
            except (NetSafeError, distributed.KilledWorker) as error:
                outcome = str(error)
            yield run, outcome


def _work(pickled_run: bytes) -> tuple[Any, ...]:
    numba.set_num_threads(1)  # the cluster supplies the parallelism
    return (*pickle.loads(pickled_run).simulate(), versions())
