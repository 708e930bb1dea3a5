"""Figures that go straight to a file, with neither pyplot nor a screen."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kr_cvx._io.text import PathLike, as_path
from kr_cvx._io.writing import atomic_write
from kr_cvx.plot._style import FIGURE_SIZE

FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
DOTS_PER_INCH = 150


def figure_format(path: PathLike) -> str:
    """The format that a file's suffix asks for. Call it early, to refuse before a long solve."""
    suffix = as_path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise ValueError(
            f"path: cannot tell the figure's format from {str(path)!r}; "
            f"end its name with one of {', '.join(f'.{name}' for name in FORMATS)}"
        )
    return suffix


@contextmanager
def figure_file(path: PathLike, figsize: tuple[float, float] = FIGURE_SIZE) -> Iterator[Axes]:
    """Axes to draw on. Their figure takes the place of `path` if the block ends without error."""
    kind = figure_format(path)
    figure = Figure(figsize=figsize, layout="constrained")
    yield figure.add_subplot()
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=DOTS_PER_INCH, bbox_inches="tight")
