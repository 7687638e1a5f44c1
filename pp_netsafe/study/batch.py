"""Doing a study's runs, or many feeders' schedules: one after another, or on a Dask cluster."""

import asyncio
import contextlib
import logging
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numba

from pp_netsafe import __version__
from pp_netsafe.errors import InputError, NetSafeError
from pp_netsafe.study.folder import versions

if TYPE_CHECKING:
    from distributed import Client, Future


class Task(Protocol):
    """A run: some work that can be pickled, and is done in steps."""

    @property
    def name(self) -> str: ...

    @property
    def n_steps(self) -> int: ...

    def simulate(self, progress: Callable[[], object] | None = None) -> tuple[Any, list[str]]: ...


Run = TypeVar("Run", bound=Task)
Done = TypeVar("Done")
# Makes what came of a run from the run, its result, its warnings and the versions that made it.
Finish = Callable[[Run, Any, list[str], dict[str, str]], Done]
# Each run with what came of it, or the words for why it failed.
Outcomes = Iterator[tuple[Run, Done | str]]
_CONNECT_S, _ANSWER_S, _NO_WORKERS_S, _POLL_S = 15, 60, 60, 0.2
_UNANSWERED = (OSError, asyncio.TimeoutError, CancelledError)
_PATIENCE_KEY = "distributed.scheduler.no-workers-timeout"


class ClusterError(InputError):
    """The cluster cannot do the remaining runs."""


def serially(
    runs: Sequence[Run], finish: Finish[Run, Done], progress: Callable[[int], object]
) -> Outcomes[Run, Done]:
    """Do the runs in this process, and report each step to `progress`."""
    for run in runs:
        try:
            yield run, finish(run, *run.simulate(lambda: progress(1)), versions())
        except NetSafeError as error:
            yield run, str(error)


def on_cluster(
    runs: Sequence[Run],
    finish: Finish[Run, Done],
    progress: Callable[[int], object],
    workers: int | None,
    scheduler: str | None,
    *,
    warn: Callable[[str], object] = warnings.warn,
) -> Outcomes[Run, Done]:
    """Do the runs on Dask, in the order in which they finish. A lost worker's run is done again.

    Raise `ClusterError` if the scheduler is lost or stays without workers.
    """
    if not runs:
        return
    name = f"The Dask scheduler at {scheduler}" if scheduler else "The local Dask cluster"
    with _connected(min(workers or 1, len(runs)), scheduler) as client:
        watch = _WorkerWatch(client, name, warn)
        with _asking(client, name):
            # As bytes, because Dask would take the run and its net apart in search of tasks.
            futures = {client.submit(_work, pickle.dumps(run), pure=False): run for run in runs}
        while futures:
            with _asking(client, name):
                future = next((future for future in futures if future.done()), None)
                outcome = None if future is None else _outcome(future, futures[future], finish)
                if future is None or outcome is None:
                    watch.check()
                    time.sleep(_POLL_S)
                    continue
            run = futures.pop(future)
            progress(run.n_steps)
            yield run, outcome


@contextlib.contextmanager
def _connected(n_workers: int, scheduler: str | None) -> Iterator["Client"]:
    """Join the scheduler, or start a local cluster if there is none."""
    try:
        import distributed
    except ImportError:
        raise InputError("--workers and --scheduler need Dask. Install the extra 'dask'.") from None
    with contextlib.ExitStack() as stack:
        # Dask logs a traceback for every call that a lost scheduler leaves unanswered.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        if scheduler is None:
            cluster = distributed.LocalCluster(
                n_workers=n_workers, threads_per_worker=1, host="127.0.0.1",
                dashboard_address=None, silence_logs=logging.CRITICAL, memory_limit=0,
            )  # fmt: skip
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"--scheduler {scheduler} cannot be reached: {error}. Check the address."
            ) from None
        try:
            yield client
        finally:
            with contextlib.suppress(*_UNANSWERED):
                client.close(timeout=_CONNECT_S)


@contextlib.contextmanager
def _asking(client: "Client", name: str) -> Iterator[None]:
    """Turn the ways in which Dask reports a lost scheduler into one error."""
    try:
        yield
    except Exception as error:  # a client that is closing fails with errors of many types
        if client.status == "running" and not isinstance(error, _UNANSWERED):
            raise
        raise ClusterError(
            f"{name} was lost or has cancelled the runs. Check that it is running."
        ) from None


class _WorkerWatch:
    """Says when a scheduler has no workers, and gives up if none comes."""

    def __init__(self, client: "Client", name: str, warn: Callable[[str], object]) -> None:
        from dask import config, utils

        self._client, self._name, self._warn = client, name, warn
        self._patience_s = utils.parse_timedelta(config.get(_PATIENCE_KEY, None) or _NO_WORKERS_S)
        self._empty_since: float | None = None

    def check(self) -> None:
        """Ask the scheduler for its workers. Raise OSError if it does not answer."""
        if self._client.status != "running":
            raise ConnectionError
        if self._client.nthreads(callback_timeout=_ANSWER_S):
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            words = f"{self._name} has no workers. Waiting up to {self._patience_s:g} s for one."
            self._warn(words)
        elif time.monotonic() - self._empty_since > self._patience_s:
            raise ClusterError(
                f"{self._name} has had no workers for {self._patience_s:g} s. Start some with "
                f"`dask worker`, or set Dask's {_PATIENCE_KEY} to wait longer."
            )


def _outcome(future: "Future[Any]", run: Run, finish: Finish[Run, Done]) -> Done | str | None:
    """Return what came of a run that has ended, or None if its result cannot be fetched yet."""
    from distributed import KilledWorker

    if future.status == "error":
        error = future.exception(timeout=_ANSWER_S)
        if isinstance(error, NetSafeError | KilledWorker):
            return str(error)
        return (
            f"It failed on the cluster ({type(error).__name__}: {error}). Check that the "
            f"scheduler and the workers have pp-netsafe {__version__}, or run it without Dask."
        )
    try:
        return finish(run, *future.result(timeout=_ANSWER_S))
    except asyncio.TimeoutError:  # its worker may have been lost with the result
        return None


def _work(pickled_run: bytes) -> tuple[Any, ...]:
    numba.set_num_threads(1)  # the cluster supplies the parallelism
    return (*pickle.loads(pickled_run).simulate(), versions())
