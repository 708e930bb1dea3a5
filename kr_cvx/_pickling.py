"""How immutable values are pickled."""

from functools import cached_property

import numpy as np

from kr_cvx._arrays import frozen


class Value:
    """A base for classes that pickle without their caches, and come back read-only."""

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            # A view, because `copy.copy` passes the original's own arrays.
            vars(self)[name] = frozen(value.view()) if isinstance(value, np.ndarray) else value
