"""Stacks of grey frames, from NumPy and TIFF files and from folders, read one frame at a time."""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from kr_cvx._io.text import PathLike, as_path
from kr_cvx._util.errors import TooLargeError, import_extra
from kr_cvx._util.limits import check_memory, check_size, memory_guard

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PICTURE_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"P5")
FRAME_SUFFIXES = (".png", ".tif", ".tiff", ".npy", ".jpg", ".jpeg", ".bmp", ".pgm")
RGB, PALETTE = 2, 3  # TIFF's codes for pixels that are colours, and numbers of colours.
FEWER = "crop the frames"
AS_TIFF = "save the frames as TIFF"
PNG_HEADER = 26  # Bytes, of which the last two give the bits of a sample and the kind of colour.


class _Unsuitable(ValueError):
    """The file is sound, but holds no grey frames."""


@dataclass(frozen=True)
class FrameStack:
    """Frames that stay in their file until they are asked for."""

    shape: tuple[int, ...]  # (t, y, x) or (t, z, y, x).
    read: Callable[[Iterable[int]], Iterator[np.ndarray]]  # The frames of these numbers.
    notices: tuple[str, ...] = ()
    is_depth: bool = False  # Whether the file calls the first axis Z, as ImageJ does by default.

    def as_volume(self) -> "FrameStack":
        """One frame, whose planes are these frames."""
        return FrameStack(
            (1, *self.shape), lambda numbers: (np.array(self) for _ in numbers), self.notices
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.read(range(len(self)))

    def __getitem__(self, number: int) -> np.ndarray:
        (frame,) = self.read([range(len(self))[number]])
        return frame

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_size("array_bytes", self[0].nbytes * len(self), "the stack", FEWER)
        return np.array(list(self), dtype)


def read_stack(path: PathLike, channel: int | None = None) -> FrameStack:
    """The frames of a file or a folder. One image is one frame, and channels count from 1.

    A file that is cut short is refused now, and not hours into the run.
    """
    if (path := as_path(path)).is_dir():
        return _open_folder(path, channel)
    with path.open("rb") as file:
        start = file.read(len(npy.MAGIC_PREFIX))
    with memory_guard(str(path), FEWER):
        if start == npy.MAGIC_PREFIX:
            return _open_npy(path, channel)
        if start.startswith(TIFF_STARTS):
            return _open_tiff(path, channel)
        if start.startswith(PICTURE_STARTS):
            return _open_picture(path, channel)
    raise ValueError(
        f"{path} is neither a .npy nor a TIFF file; save the frames with numpy.save, "
        "as one multi-page TIFF, or as numbered pictures in a folder"
    )


def _check_content(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """The shape with time first, if it is that of frames of real numbers that fit in memory."""
    if dtype.kind not in "biuf":
        raise _Unsuitable(f"{path} holds values of type {dtype}; save the frames as real numbers")
    if len(shape) not in (2, 3, 4) or min(shape) < 1:
        raise _Unsuitable(
            f"{path} holds an array of shape {shape}; save the frames as (t, y, x) or (t, z, y, x)"
        )
    shape = (1, *shape) if len(shape) == 2 else shape
    size = math.prod(shape[1:]) * dtype.itemsize
    check_size("array_bytes", size, f"a frame of {path}", FEWER)
    check_memory(size, f"a frame of {path}", FEWER)
    return shape


def _channel(path: Path, channel: int | None, count: int, kind: str = "channels") -> int:
    """The index of the chosen one of `count` channels."""
    if channel is None and count > 1:
        raise _Unsuitable(f"{path} has {count} {kind}; choose one with --channel, from 1")
    if channel is not None and not 1 <= channel <= count:
        raise _Unsuitable(f"{path} has {count} channel(s), counted from 1; change --channel")
    return (channel or 1) - 1


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is cut short or damaged; copy or export it again")


def _open_npy(path: Path, channel: int | None) -> FrameStack:
    with path.open("rb") as file:
        try:
            first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            stored, by_column, dtype = read_header(file)
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise _damaged(path) from error
        start = file.tell()
    colours = stored[-1] if len(stored) > 2 and stored[-1] in (3, 4) else 1
    chosen = _channel(path, channel, colours, "colours")
    shape = _check_content(path, stored[: -1 if colours > 1 else None], dtype)
    if (spare := path.stat().st_size - start - math.prod(stored) * dtype.itemsize) < 0:
        raise _damaged(path)
    if spare:
        raise ValueError(f"{path} goes on after its first array; save all frames as one array")

    def frame(number: int) -> np.ndarray:
        # A map that stayed open would keep every page that was read in memory.
        mapped = np.memmap(path, dtype, "r", start, (*shape, colours), "F" if by_column else "C")
        return np.array(mapped[number, ..., chosen])

    return FrameStack(shape, lambda numbers: map(frame, numbers))


def _open_picture(path: Path, channel: int | None) -> FrameStack:
    from PIL import Image

    def frame(_: int) -> np.ndarray:
        try:
            with Image.open(path) as image:
                if image.format == "PPM":
                    _channel(path, channel, 1)
                    return _pgm_values(path, image)
                if image.format == "PNG":
                    _check_png(path, image)
                values = np.atleast_3d(
                    np.asarray(image.convert("RGB") if image.mode == "P" else image)
                )
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise _damaged(path) from error
        values = values[..., : 3 if values.shape[-1] > 2 else 1]  # Without the opacity.
        grey = channel is None and (values == values[..., :1]).all()
        return values[..., 0 if grey else _channel(path, channel, values.shape[-1], "colours")]

    first = frame(0)
    return FrameStack(_check_content(path, first.shape, first.dtype), lambda ks: map(frame, ks))


def _pgm_values(path: Path, image: Any) -> np.ndarray:
    """The numbers as they are stored. Pillow would stretch them to 8 or 16 bits."""
    start = image.tile[0][2]
    values = np.fromfile(path, "u1" if image.mode == "L" else ">u2", offset=start)
    count = image.height * image.width
    if len(values) < count:
        raise _damaged(path)
    if values[count:].tobytes().strip():
        raise _Unsuitable(f"{path} is a PGM file that goes on after its first picture; {AS_TIFF}")
    return values[:count].reshape(image.height, image.width).astype(values.dtype.type)


def _check_png(path: Path, image: Any) -> None:
    """Refuse the pictures whose numbers Pillow would change or leave out."""
    with path.open("rb") as file:
        bits, colours = file.read(PNG_HEADER)[-2:]
    if image.n_frames > 1:
        raise _Unsuitable(f"{path} is an animated PNG, which is not read; {AS_TIFF}")
    if bits == 16 and colours:
        raise _Unsuitable(f"{path} is a 16-bit PNG with colours or opacity; {AS_TIFF}")
    if bits in (2, 4) and not colours:
        raise _Unsuitable(f"{path} is a {bits}-bit PNG, which is not read; {AS_TIFF}")


def _open_folder(folder: Path, channel: int | None) -> FrameStack:
    """The files whose names differ in one number, in its order."""
    files = [file for file in folder.iterdir() if file.suffix.lower() in FRAME_SUFFIXES]
    names = {file: re.split(r"([0-9]+)", file.name) for file in files if file.name[0] != "."}
    if not (names := {file: parts for file, parts in names.items() if len(parts) > 1}):
        raise ValueError(f"{folder} holds no numbered frames; name them like frame1.png")
    files = sorted(names, key=lambda file: list(map(int, names[file][1::2])))
    numbers = [list(map(int, names[file][1::2])) for file in files]
    alike = len({tuple(parts[::2]) for parts in names.values()}) == 1
    varied = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if not alike or len(varied) > 1:
        raise ValueError(
            f"{folder} holds files whose names differ in more than one number, from "
            f"{files[0].name} to {files[-1].name}; keep the frames of one film in a folder"
        )
    parts = [read_stack(file, channel) for file in files]
    notices = [notice for part in parts[:1] for notice in part.notices]
    if varied and len(set(np.diff(varied[0]))) > 1:
        notices.append(f"{folder}: the files' numbers have gaps, but frames count on without them.")
    for file, part in zip(files, parts, strict=True):
        if part.shape[1:] != parts[0].shape[1:]:
            raise ValueError(f"{file} and {files[0].name} have different shapes; crop them alike")
    ends = np.cumsum(list(map(len, parts)))

    def read(numbers: Iterable[int]) -> Iterator[np.ndarray]:
        for k, run in groupby(numbers, lambda number: int(ends.searchsorted(number, "right"))):
            yield from parts[k].read([number - ends[k] + len(parts[k]) for number in run])

    return FrameStack((int(ends[-1]), *parts[0].shape[1:]), read, tuple(notices))


def _open_tiff(path: Path, channel: int | None) -> FrameStack:
    tifffile = import_extra("tifffile", "tiff", "Reading a TIFF file")
    # By default, a look at three pages decides that all are stored alike.
    opened = partial(tifffile.TiffFile, path, is_uniform=False)
    with _damage_reported(path), opened() as tiff:
        len(tiff.pages)  # Follows the chain of pages to its end, which a cut file lacks.
        every, notices = tiff.series, list[str]()  # Each call that appends frames starts a series.
        planes = [_planes(path, series, channel, len(every) > 1, notices) for series in every]
        kinds = {
            (each.shape[1:], _plane_shape(series), series.dtype)
            for each, series in zip(planes, every, strict=True)
        }
        if len(kinds) > 1:
            raise _Unsuitable(f"{path} holds images of different shapes or types; save one series")
        ((depth, sides, dtype),) = kinds
        frames = [(k, chosen) for k, each in enumerate(planes) for chosen in each]
        if every[0].kind == "generic":  # Such series sort the pages by how they are stored.
            frames.sort(key=lambda frame: _page_of(every[frame[0]], np.min(frame[1])))
        shape = _check_content(path, (len(frames), *depth, *sides), dtype)
        for series in every:
            _check_pages(path, series)
        is_depth = not depth and "Z" in every[0].axes
        if tiff.is_ome and len(every) > 1:
            notices.append(f"its {len(every)} series, which may be different places, were joined")

    def read(numbers: Iterable[int]) -> Iterator[np.ndarray]:
        with _damage_reported(path):
            every = (tiff := opened()).series
        with tiff:
            for k, chosen in (frames[number] for number in numbers):
                with _damage_reported(path):
                    frame = np.array([_read_plane(every[k], plane) for plane in np.ravel(chosen)])
                yield frame.reshape(shape[1:])

    said = tuple(f"{path}: {notice}." for notice in dict.fromkeys(notices))
    stack = FrameStack(shape, read, said, is_depth)
    stack[0]  # A missing decoder shows now.
    return stack


def _page_of(series: Any, plane: int) -> int:
    """The number of the page in the file that holds a plane of a series."""
    return series[int(plane) * math.prod(_plane_shape(series)) // series.keyframe.size].index


def _plane_shape(series: Any) -> tuple[int, ...]:
    return tuple(series.shape[series.axes.index(axis)] for axis in "YX")


def _planes(
    path: Path, series: Any, channel: int | None, joined: bool, notices: list[str]
) -> np.ndarray:
    """The numbers of a series' planes by time and perhaps depth, as its axes' names say."""
    tiff, photometric = series.keyframe.parent, series.keyframe.photometric
    # ImageJ and OME keep intensities, and use the palette only to show them.
    if photometric == PALETTE and not (tiff.is_imagej or tiff.is_ome):
        raise _Unsuitable(f"{path} holds numbers of colours; save the frames in grey")
    outer = [
        (a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YX" and n > 1
    ]
    names, sizes = "".join(axis for axis, _ in outer), [size for _, size in outer]
    planes = np.arange(math.prod(sizes)).reshape(sizes)
    channels = [k for k, name in enumerate(names) if name in "CS"]
    if names in ("C", "S") and photometric != RGB and channel is None:
        # Programs label a plain stack so when they are told nothing of its axes.
        notices.append(f"its {sizes[0]} channels were read as frames; pick one with --channel")
    elif len(channels) == 1:
        kind = "colours" if photometric == RGB else "channels"
        planes = planes.take(_channel(path, channel, sizes[channels[0]], kind), channels[0])
        names = re.sub("[CS]", "", names)
    else:
        _channel(path, channel, 1)
    if len(names) > 2 or len(channels) > 1 or (len(names) == 2 and set(names) - set("TZQI")):
        raise _Unsuitable(f"{path} has the axes {series.axes}; save one film as TYX or TZYX")
    if not names or (names == "Z" and joined):
        return planes[None]
    return planes.T if len(names) == 2 and (names[0] == "Z" or names[1] == "T") else planes


def _read_plane(series: Any, number: int) -> np.ndarray:
    """One plane of a series. A page holds several if it has samples or depth."""
    key, sides = series.keyframe, _plane_shape(series)
    index, inner = divmod(int(number), key.size // math.prod(sides))
    if series.dataoffset is None:
        page = series[index].asarray()
    else:  # Such a file need not list its pages.
        handle, dtype = key.parent.filehandle, key.parent.byteorder + series.dtype.char
        handle.seek(series.dataoffset + index * key.nbytes)
        page = handle.read_array(dtype, key.size)
    return (
        page.reshape(*sides, -1)[..., inner]
        if key.axes[-1] == "S"
        else page.reshape(-1, *sides)[inner]
    )


def _check_pages(path: Path, series: Any) -> None:
    """Refuse the pages that tifffile would fill with zeros."""
    start = series.dataoffset
    if start is not None and start + series.nbytes > series.keyframe.parent.filehandle.size:
        raise EOFError
    for page in series if start is None else ():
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
            remedy = "run `pip install imagecodecs`, which is part of the extra `tiff`"
            raise ValueError(
                f"{path} is compressed with LZW, ZSTD or the like; {remedy}"
            ) from error
        raise _damaged(path) from error
    finally:
        logger.removeFilter(divert)
    if any(record.levelno >= logging.ERROR for record in logged):
        raise _damaged(path)
