"""Where the work runs: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from craft_stream.errors import InputError, ServiceError
from craft_stream.evaluation.settings import WorkerSettings

CONNECT_SECONDS = 10
MOST_DEFAULT_WORKERS = 8


class _InProcess(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _limit_threads() -> threadpool_limits:
    """Small matrices are slower on several threads. Only a library that is loaded can be told."""
    import_module("scipy.linalg")
    return threadpool_limits(1)


def _start_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()
    _limit_threads()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install craft-stream's [dask] extra") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, RuntimeError):
        raise InputError("--scheduler: not a Dask address; write it as tcp://HOST:PORT") from None
    except OSError:
        raise ServiceError("--scheduler: no Dask scheduler answered at that address") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except TimeoutError:
            raise ServiceError("--scheduler: the Dask cluster has no workers") from None
        yield client.get_executor(pure=False)


@contextmanager
def open_executor(settings: WorkerSettings) -> Iterator[Executor]:
    count = settings.workers or min(_usable_cores(), MOST_DEFAULT_WORKERS)
    with _limit_threads():
        if settings.scheduler:
            with _cluster(settings.scheduler) as executor:
                yield executor
        elif count == 1:
            yield _InProcess()
        else:
            pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
            try:
                yield pool
            except BrokenProcessPool:
                raise ServiceError("a worker process died; try --workers 1") from None
            finally:
                pool.shutdown(cancel_futures=True)
