"""Follow spots through a sequence of frames. See docs/guides/tracking.md."""

from kr_cvx._tracking.result import Tracks
from kr_cvx._tracking.workflow import track

__all__ = ["Tracks", "track"]
