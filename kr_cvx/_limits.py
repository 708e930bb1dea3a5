"""Size limits, checked before anything large is allocated."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType

from kr_cvx._errors import TooLargeError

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
