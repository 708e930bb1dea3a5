"""The warnings of a job, gathered while other jobs run in the same process."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from kr_cvx._threads import Shared

_collected: ContextVar[list[Warning] | None] = ContextVar("kr_cvx_warnings", default=None)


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


@Shared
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
