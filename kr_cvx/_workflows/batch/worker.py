"""Settings for the length of a job. They belong to the process, in which many jobs may overlap."""

import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

_collected: ContextVar[list[Warning] | None] = ContextVar("kr_cvx_warnings", default=None)


class _Shared:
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
    """The executor already fills the cores, and more threads would only fight for them."""
    # OpenBLAS usually has one setting for the process, and MKL one for each thread.
    with _process_wide_limit as libraries, libraries.limit(limits=1):
        yield


@_Shared
@contextmanager
def _process_wide_limit() -> Iterator[ThreadpoolController]:
    libraries = ThreadpoolController()
    # Only the thread that set this limit may lift it, and the first job need not be the last.
    with ThreadPoolExecutor(1) as keeper:
        limit = keeper.submit(libraries.limit, limits=1).result()
        try:
            yield libraries
        finally:
            keeper.submit(limit.restore_original_limits).result()


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gather this thread's warnings in a list, for the caller's filters to judge."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        with _diverted_warnings:
            yield collected
    finally:
        _collected.reset(token)


@_Shared
@contextmanager
def _diverted_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def divert(message: Any, *details: Any, **options: Any) -> None:
        collected = _collected.get()
        if collected is None:
            show(message, *details, **options)
        else:
            collected.append(message)

    with warnings.catch_warnings():
        for category in UserWarning, RuntimeWarning:
            warnings.simplefilter("always", category)
        warnings.showwarning = divert
        yield
