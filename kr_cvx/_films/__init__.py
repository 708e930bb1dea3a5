"""Follow spots through a sequence of frames. See docs/fit-and-track/tracking.md."""

from kr_cvx._films.result import Tracks
from kr_cvx._films.workflow import track

__all__ = ["Tracks", "track"]
