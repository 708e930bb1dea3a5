"""What the package raises and warns."""

import importlib
from contextlib import suppress
from types import ModuleType
from typing import Any


class TooLargeError(ValueError):
    """The work would pass one of the size limits; see `kr_cvx.limits`."""


class SolverError(RuntimeError):
    """A back end failed, or gave an answer that did not pass its check."""


class ConvergenceWarning(UserWarning):
    """A method stopped before it met its test. The result is its best iterate."""


def import_private(module: str, name: str) -> Any:
    """A name from a library's private module, or an error with the remedy."""
    library = module.partition(".")[0]
    version = importlib.import_module(library).__version__
    with suppress(ImportError, AttributeError):
        return getattr(importlib.import_module(module), name)
    raise ImportError(
        f"kr_cvx needs {module}.{name}, which {library} {version} does not have; "
        f'upgrade kr_cvx, or run `pip install "{library}<{version}"`'
    )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module}: run `pip install {module}`, "
            f'or `pip install ".[{extra}]"` in a clone of kr_cvx'
        ) from error
