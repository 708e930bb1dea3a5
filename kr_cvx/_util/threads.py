"""Settings that belong to the process, in which the work of many threads may overlap."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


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
    # OpenBLAS usually has one setting for the process, and MKL one for each thread.
    with _process_wide_limit as libraries, libraries.limit(limits=1):
        yield


@Shared
@contextmanager
def _process_wide_limit() -> Iterator[ThreadpoolController]:
    libraries, held, released = _libraries(), threading.Event(), threading.Event()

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
        yield libraries
    finally:
        released.set()
        if keeper.is_alive():
            keeper.join()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds. Those that we use are loaded with the package."""
    return ThreadpoolController()
