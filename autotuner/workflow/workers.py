"""Where fits and designs run, so that they never hold up sampling."""

import asyncio
import importlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Protocol, Self, TypeVar

T = TypeVar("T")

# Of a fit to data that is too poor, or of a worker that has died or hangs.
JOB_FAILURES = ArithmeticError, ValueError, BrokenProcessPool, TimeoutError


class Worker(Protocol):
    def submit(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """The job must be picklable, such as a functools.partial of a module's function."""


class InlineWorker:
    """For simulated time, in which computing takes none."""

    def submit(self, job: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)
        return future


class ProcessWorker:
    """Other processes, since a thread would share the interpreter's lock with the sampling loop."""

    def __init__(self, processes: int = 1) -> None:
        self._processes = processes

    def __enter__(self) -> Self:
        context = multiprocessing.get_context("spawn")
        self._alive, self._keep_alive = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self._processes, context, _prepare, (self._alive.recv,))
        self._pool.submit(int)  # starts a process now, so that its imports are done before it is needed
        return self

    def __exit__(self, *_: object) -> None:
        self._keep_alive.close()
        self._pool.shutdown(wait=True, cancel_futures=True)
        self._alive.close()

    def submit(self, job: Callable[[], T]) -> asyncio.Future[T]:
        try:
            return asyncio.wrap_future(self._pool.submit(job))
        except BrokenProcessPool:
            self.__exit__()
            return asyncio.wrap_future(self.__enter__()._pool.submit(job))


def _prepare(wait_for_parent: Callable[[], object]) -> None:
    """The parent alone answers signals. When it closes its end of the pipe, or dies, this process ends."""
    for name in ("SIGINT", "SIGHUP", "SIGBREAK", "SIGTSTP", "SIGQUIT"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)

    def follow_parent() -> None:
        with suppress(EOFError, OSError):
            wait_for_parent()
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    importlib.import_module("autotuner.workflow.proposal")
