"""Work on several cores, and settings of the process, in which many threads may overlap."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from kr_cvx._util.limits import check_time

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 4  # More would only wait for Python's lock between NumPy's calls.
_sharing = ContextVar("kr_cvx_sharing", default=False)
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("kr_cvx_pool", default=None)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The function's results in order, from as many threads as there are free cores.

    An item should consist of calls of NumPy on 30,000 entries or more; shorter calls lose more by
    handing over Python's lock. Each item sees the caller's limits. After an error, Ctrl-C or the
    time limit no other starts, and the first item's error is raised.
    """

    def in_time(item: Item) -> Result:
        check_time()
        return function(item)

    items = list(items)
    if len(items) < 2 or (count := min(len(items), _free_cores())) < 2:
        return [in_time(item) for item in items]
    waiting, results, errors = list(enumerate(items))[::-1], {}, {}

    def work() -> None:
        _sharing.set(True)
        with one_blas_thread(), suppress(IndexError):
            while True:
                number, item = waiting.pop()
                try:
                    results[number] = in_time(item)
                except Exception as error:
                    errors[number] = error
                    waiting.clear()

    with kept_threads() as pool:
        others: list[Future[None]] = []
        try:
            try:
                others.extend(pool.submit(copy_context().run, work) for _ in range(count - 1))
            except RuntimeError:  # With no thread to be had, this one does the rest.
                pool.shutdown()
            copy_context().run(work)
        finally:
            waiting.clear()
            wait(others)
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


@contextmanager
def kept_threads() -> Iterator[ThreadPoolExecutor]:
    """Keep the threads of `in_threads` until the block ends, since a new one is slow to start."""
    with ExitStack() as stack:
        if (pool := _pool.get()) is None:
            pool = stack.enter_context(ThreadPoolExecutor(MOST_THREADS - 1))
            stack.callback(_pool.reset, _pool.set(pool))
        yield pool


def _free_cores() -> int:
    """The cores that this thread may fill. A worker of an executor has only its own."""
    is_worker = threading.current_thread() is not threading.main_thread()
    if is_worker or multiprocessing.parent_process() or _sharing.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, MOST_THREADS, int(asked) if asked.isdecimal() else MOST_THREADS)


class Shared:
    """A context that the first thread to come enters, and the last to go leaves.

    If each thread saved and restored the setting, the last might restore another's change.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._stack = context, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> Any:
        with self._lock:
            if not self._users:
                self._value = self._stack.enter_context(self._context())
            self._users += 1
            return self._value

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and NumPy's and SciPy's pools of threads fight for the cores.

    On two cores that doubles the time of a solve. In a batch, the executor fills the cores anyway.
    """
    with _process_wide_limit as others, others.limit(limits=1):
        yield


@Shared
@contextmanager
def _process_wide_limit() -> Iterator[ThreadpoolController]:
    """Limit all libraries, and give those that may have a setting for each thread, as MKL has."""
    plain, others = _libraries()
    with ExitStack() as stack:
        for library in plain:
            stack.callback(library.set_num_threads, library.num_threads)
            library.set_num_threads(1)
        if len(others):
            stack.enter_context(_kept_limit(others))
        yield others


@contextmanager
def _kept_limit(libraries: ThreadpoolController) -> Iterator[None]:
    held, released = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with libraries.limit(limits=1):
                held.set()
                released.wait()
        finally:
            held.set()

    # Only the thread that set this limit may lift it, and the first job need not be the last. An
    # executor would refuse to work once the main thread has ended.
    keeper = threading.Thread(target=keep, daemon=True)
    try:
        with suppress(RuntimeError):  # With no thread to be had, each job's own limit must do.
            keeper.start()
            held.wait()
        yield
    finally:
        released.set()
        if keeper.is_alive():
            keeper.join()


@cache
def _libraries() -> tuple[list[Any], ThreadpoolController]:
    """The copies of OpenBLAS that have one setting for the process, and all other libraries.

    Finding them takes milliseconds. Those that we use are loaded with the package.
    """
    every = ThreadpoolController()
    plain = every.select(internal_api="openblas").select(threading_layer="pthreads").lib_controllers
    paths = [library.filepath for library in every.lib_controllers if library not in plain]
    return plain, every.select(filepath=paths)
