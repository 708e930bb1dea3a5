"""Limits on size, checked before anything large is allocated, and the limit on time."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import MappingProxyType

from kr_cvx._util.errors import TooLargeError

DEFAULTS = MappingProxyType(
    {
        "grid_entries": 2e7,  # Non-zero entries of a grid program.
        "scan_nodes": 5e7,  # Nodes on which the search samples the dual function.
        "proof_cells": 2e7,  # Cells and pairs that a proof may bound before it gives up.
        "arcs": 5e7,  # Arcs of one transport problem.
        "file_bytes": 1e8,  # Size of a text file.
        "array_bytes": 1e9,  # Size of one array that is read from a file or built whole.
    }
)
_current = ContextVar("kr_cvx_limits", default=DEFAULTS)
_deadline = ContextVar("kr_cvx_deadline", default=math.inf)
# Asking the system for its free memory takes longer than filling this many bytes.
FEW_BYTES = 2**25


class OutOfTime(Exception):
    """The time limit has passed."""


@contextmanager
def limits(**overrides: float) -> Iterator[None]:
    """Change size limits inside a ``with`` block.

    Parameters
    ----------
    **overrides
        New values for any of ``grid_entries``, ``scan_nodes``, ``proof_cells``, ``arcs``,
        ``file_bytes`` and ``array_bytes``. ``math.inf`` lifts a limit.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> with kr.limits(arcs=1e9):
    ...     kr.KRNorm(1).distance(kr.Measure([0], [1]), kr.Measure([0.5], [1]))
    0.5
    """
    for name, value in overrides.items():
        if name not in DEFAULTS:
            raise ValueError(f"there is no limit {name!r}; choose from {', '.join(DEFAULTS)}")
        if not (isinstance(value, int | float) and value > 0):
            raise ValueError(f"{name} must be a positive number, not {value!r}")
    token = _current.set(MappingProxyType({**_current.get(), **overrides}))
    try:
        yield
    finally:
        _current.reset(token)


def current_limits() -> dict[str, float]:
    """The limits in force, in the form that `limits` takes."""
    return dict(_current.get())


def check_size(limit: str, needed: float, what: str, remedy: str) -> None:
    """Refuse work of size `needed` if it passes the named limit."""
    allowed = _current.get()[limit]
    if needed > allowed:
        raise TooLargeError(
            f"{what} is too large: about {needed:.2g} {limit.replace('_', ' ')}, against a limit "
            f"of {allowed:.2g}; {remedy}, or raise the limit with kr_cvx.limits({limit}=...) "
            f"(on the command line, --limit {limit}=...)"
        )


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than this process can still get."""
    if needed > FEW_BYTES and needed > (free := _free_memory()):
        raise TooLargeError(
            f"{what} is too large: it needs about {needed / 1e9:.2g} GB of memory, and "
            f"{free / 1e9:.2g} GB are free; {remedy}"
        )


@contextmanager
def memory_guard(what: str, remedy: str) -> Iterator[None]:
    """Turn a `MemoryError` that no estimate foresaw into a `TooLargeError`."""
    try:
        yield
    except MemoryError as error:
        raise TooLargeError(f"{what} is too large for the memory that is free; {remedy}") from error


def _free_memory() -> float:
    """The bytes left under the machine's, the container's and the process's own limit."""
    if sys.platform == "win32":  # It refuses an allocation at once, which `memory_guard` reports.
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident, caps = 0, 0, [page * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        mapped, resident = (page * int(n) for n in Path("/proc/self/statm").read_text().split()[:2])
    with suppress(OSError, ValueError):
        caps.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(caps) - resident, math.inf if cap == resource.RLIM_INFINITY else cap - mapped)


@contextmanager
def time_limit(seconds: float | None, since: float) -> Iterator[None]:
    """Make `check_time` raise in a ``with`` block, so long after a `time.perf_counter` value."""
    token = _deadline.set(since + (seconds or math.inf))
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline() -> float:
    """The value of `time.perf_counter` at which the limit in force ends."""
    return _deadline.get()


def check_time() -> None:
    """Raise `OutOfTime` if the limit in force has passed."""
    if time.perf_counter() > _deadline.get():
        raise OutOfTime
