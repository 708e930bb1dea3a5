"""Checks on the files that a command is asked to write."""

from pathlib import Path


def check_outputs(
    inputs: list[str | None], csv: str | None = None, plot: str | None = None
) -> None:
    """Refuse now what would fail after a long run, or would overwrite an input."""
    sources = [name for name in inputs if name is not None]
    for flag, name in [("--csv", csv), ("--plot", plot)]:
        if name is None:
            continue
        path = Path(name)
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{flag} must name a file in a folder that exists, not {name!r}")
        if path.is_file() and any(map(path.samefile, sources)):
            raise ValueError(f"{flag} would overwrite the input {name}; choose another name")
    if plot is not None:
        from kr_cvx.plot._files import figure_format

        figure_format(plot)
