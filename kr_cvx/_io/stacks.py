"""Stacks of grey frames, from NumPy and TIFF files."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from kr_cvx._io.text import PathLike, as_path
from kr_cvx._util.errors import TooLargeError, import_extra
from kr_cvx._util.limits import check_memory, check_size, memory_guard

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PALETTE = 3  # TIFF's code for pixels that are numbers of colours.
FEWER = "crop the frames or keep fewer"


class _Unsuitable(ValueError):
    """The file is sound, but holds no grey frames."""


def read_stack(path: PathLike) -> np.ndarray:
    """The frames of a file, of shape (t, y, x) or (t, z, y, x). One image is one frame."""
    path = as_path(path)
    with path.open("rb") as file:
        start = file.read(len(npy.MAGIC_PREFIX))
    if not start.startswith((npy.MAGIC_PREFIX, *TIFF_STARTS)):
        raise ValueError(
            f"{path} is neither a .npy nor a TIFF file; save the frames with numpy.save, "
            "or as one multi-page TIFF"
        )
    with memory_guard(str(path), FEWER):
        stack = _read_npy(path) if start == npy.MAGIC_PREFIX else _read_tiff(path)
    stack = stack[None] if stack.ndim == 2 else stack
    for number, frame in enumerate(stack):  # Now, and not hours into the run.
        if not np.isfinite(frame).all():
            raise ValueError(f"{path} has NaN or infinite values in frame {number}; replace them")
    return stack


def _check_content(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise _Unsuitable(f"{path} holds values of type {dtype}; save the frames as real numbers")
    if len(shape) > 2 and shape[-1] in (3, 4):
        raise _colour(path)
    if len(shape) not in (2, 3, 4) or min(shape) < 1:
        raise _Unsuitable(
            f"{path} holds an array of shape {shape}; save the frames as (t, y, x) or (t, z, y, x)"
        )
    size = math.prod(shape) * dtype.itemsize
    check_size("array_bytes", size, str(path), FEWER)
    check_memory(size, str(path), FEWER)


def _colour(path: Path) -> ValueError:
    return _Unsuitable(f"{path} has colours or several channels; save one channel in grey")


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is cut short or damaged; copy or export it again")


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, by_column, dtype = read_header(file)
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise _damaged(path) from error
        _check_content(path, shape, dtype)
        stored = path.stat().st_size - file.tell()
        if stored < math.prod(shape) * dtype.itemsize:
            raise _damaged(path)
        if stored > math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{path} goes on after its first array; save all frames as one array")
        return np.fromfile(file, dtype).reshape(shape, order="F" if by_column else "C")


def _read_tiff(path: Path) -> np.ndarray:
    tifffile = import_extra("tifffile", "tiff", "Reading a TIFF file")
    with _damage_reported(path), tifffile.TiffFile(path) as tiff:
        len(tiff.pages)  # Follows the chain of pages to its end, which a cut file lacks.
        parts = tiff.series  # A file that was written frame by frame has one for each.
        first = parts[0]
        if any((part.shape, part.dtype) != (first.shape, first.dtype) for part in parts):
            raise _Unsuitable(f"{path} holds images of different shapes or types; save one series")
        kept = [k for k, size in enumerate(first.shape) if size != 1 or first.axes[k] in "YX"]
        axes, sizes = "".join(first.axes[k] for k in kept), tuple(first.shape[k] for k in kept)
        # ImageJ keeps intensities, and uses the palette only to show them.
        if {"S", "C"} & set(axes) or (first.keyframe.photometric == PALETTE and not tiff.is_imagej):
            raise _colour(path)
        shape = (len(parts), *sizes) if len(parts) > 1 else sizes
        _check_content(path, shape, first.dtype)
        stack = np.empty((len(parts), *sizes), first.dtype)
        for place, part in zip(stack, parts, strict=True):
            _check_pages(path, part)
            place[...] = part.asarray().reshape(sizes)
    stack = stack.reshape(shape)
    return stack.swapaxes(0, 1) if axes == "ZTYX" else stack


def _check_pages(path: Path, series: Any) -> None:
    """Refuse the pages that tifffile would fill with zeros."""
    for page in series if series.dataoffset is None else ():
        if page is None:
            raise _Unsuitable(f"{path} lacks frames that its description lists; export it again")
        if not all(page.databytecounts):
            raise EOFError
        if max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
            raise EOFError


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    """Turn what tifffile raises, and the errors that it only logs, into one message."""
    logged: list[logging.LogRecord] = []

    def divert(record: logging.LogRecord) -> bool:
        logged.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(divert)
    try:
        yield
    except (_Unsuitable, TooLargeError, MemoryError):
        raise
    except Exception as error:  # Each of its decoders has errors of its own.
        if "imagecodecs" in str(error):
            raise ValueError(
                f"{path} is compressed in a way that needs `pip install imagecodecs`"
            ) from error
        raise _damaged(path) from error
    finally:
        logger.removeFilter(divert)
    if any(record.levelno >= logging.ERROR for record in logged):
        raise _damaged(path)
