"""Stacks as microscopes and programs save them. test_track_command.py has damaged ones."""

import json
import tracemalloc

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from kr_cvx._cli import main
from kr_cvx._io.stacks import read_stack
from tests._films.test_track import film

STACK = np.random.default_rng(1).integers(1, 60000, (12, 9, 7)).astype(np.uint16)
GREY = {"photometric": "minisblack"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("cuts", [[6], [1, 4, 8], [3, 6, 9]])
@pytest.mark.parametrize("compression", [None, "lzw", "zstd"])
def test_series_are_joined_in_order(cuts, compression):
    for part in np.split(STACK, cuts):
        tifffile.imwrite("s.tif", part, append=True, compression=compression, **GREY)
    np.testing.assert_array_equal(read_stack("s.tif"), STACK)


@pytest.mark.parametrize("packed", [range(1, 12, 2), [3, 4]])
def test_pages_that_are_stored_in_different_ways_keep_their_order(packed):
    with tifffile.TiffWriter("s.tif") as file:
        for number, frame in enumerate(STACK):
            file.write(frame, compression="zlib" if number in packed else None, metadata=None)
    np.testing.assert_array_equal(read_stack("s.tif"), STACK)


@pytest.mark.parametrize("top", [100, 255, 4095, 65535])
def test_a_pgm_file_keeps_its_numbers(tmp_path, top):
    frame = (STACK[0] % top).astype(">u2" if top > 255 else "u1")
    content = f"P5\n# camera\n7 9\n{top}\n".encode() + frame.tobytes()
    (tmp_path / "f.pgm").write_bytes(content)
    np.testing.assert_array_equal(read_stack("f.pgm"), [frame])
    (tmp_path / "f.pgm").write_bytes(2 * content)
    with pytest.raises(ValueError, match="goes on after its first picture"):
        read_stack("f.pgm")


def test_a_png_file_whose_numbers_would_change_is_refused_by_name(tmp_path):
    (tmp_path / "colour.png").write_bytes(imagecodecs.png_encode(np.dstack(STACK[:3]).copy()))
    first, *rest = map(Image.fromarray, STACK.astype(np.uint8))
    first.save("animated.png", save_all=True, append_images=rest)
    for name, cause in [("colour.png", "16-bit PNG with colours"), ("animated.png", "an animated")]:
        with pytest.raises(ValueError, match=f"{cause}.*as TIFF"):
            read_stack(name)


def test_a_stack_along_z_is_a_volume_if_the_depth_of_a_spot_is_given(capsys):
    z, y, x = np.indices((12, 14, 16))
    volume = 50 * np.exp(-((z - 5) ** 2 / 4 + (y - 6) ** 2 / 2.25 + (x - 9) ** 2 / 2.25) / 2)
    tifffile.imwrite("s.tif", volume.astype(np.float32), imagej=True, metadata={"axes": "ZYX"})
    assert read_stack("s.tif").shape == volume.shape
    command = "track s.tif --fwhm 3.5 --fwhm-z 4.7 --max-shift 3 --sigma 1 --json"
    assert main(command.split()) == 0
    (spot,) = json.loads(capsys.readouterr().out)["spots"]
    assert [spot[axis] for axis in "zyx"] == pytest.approx([5, 6, 9], abs=0.01)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
@pytest.mark.parametrize("count", [3, 4, 12])
def test_a_grey_stack_that_names_no_axes_is_a_film(flavour, count):
    tifffile.imwrite("s.tif", STACK[:count], **{flavour: True}, **GREY)
    np.testing.assert_array_equal(read_stack("s.tif"), STACK[:count])


@pytest.mark.parametrize("axes", ["TCYX", "CTYX", "TZCYX", "ZCTYX", "CZTYX"])
def test_axes_go_by_their_names(axes):
    whole = STACK.reshape(3, 2, 2, 9, 7) if "Z" in axes else STACK.reshape(6, 2, 9, 7)
    names = "TZCYX" if "Z" in axes else "TCYX"
    stored = whole.transpose([names.index(axis) for axis in axes])
    tifffile.imwrite("s.tif", stored, ome=True, metadata={"axes": axes}, **GREY)
    np.testing.assert_array_equal(read_stack("s.tif", channel=2), whole[..., 1, :, :])
    with pytest.raises(ValueError, match="2 channels; choose one with --channel"):
        read_stack("s.tif")
    with pytest.raises(ValueError, match="counted from 1"):
        read_stack("s.tif", channel=0)


@pytest.mark.parametrize("planar", [False, True])
def test_a_colour_is_a_channel(planar):
    colours = STACK.reshape(4, 3, 9, 7)
    stored = colours if planar else np.moveaxis(colours, 1, -1)
    tifffile.imwrite("s.tif", stored, photometric="rgb", planarconfig=1 + planar)
    np.testing.assert_array_equal(read_stack("s.tif", channel=3), colours[:, 2])


@pytest.mark.parametrize("name", ["f{}.png", "cell2_t{}_c1.tif", "{:03}.npy"])
def test_a_folder_is_read_in_numerical_order(tmp_path, name):
    for number, frame in enumerate(STACK, 1):
        path = name.format(number)
        np.save(path, frame) if path.endswith("npy") else Image.fromarray(frame).save(path)
    (tmp_path / "notes1.txt").write_text("not a frame")
    np.testing.assert_array_equal(stack := read_stack(tmp_path), STACK)
    assert not stack.notices
    (tmp_path / name.format(5)).unlink()
    assert "gaps" in read_stack(tmp_path).notices[0]


def test_a_folder_of_two_films_is_refused(tmp_path):
    for name in ("t1_c1", "t1_c2", "t2_c1", "t2_c2"):
        np.save(name, STACK[0])
    with pytest.raises(ValueError, match="more than one number"):
        read_stack(tmp_path)


@pytest.mark.parametrize(("name", "write"), [("s.npy", np.save), ("s.tif", tifffile.imwrite)])
def test_a_long_film_is_never_in_memory(name, write):
    write(name, long := np.ones((100, 200, 200), np.uint16))
    tracemalloc.start()
    try:
        assert sum(int(frame.sum()) for frame in read_stack(name)) == long.size
        assert tracemalloc.get_traced_memory()[1] < long.nbytes / 10
    finally:
        tracemalloc.stop()


def test_the_command_picks_a_channel_masks_it_and_previews_a_frame(tmp_path, capsys):
    both = np.stack([film([[]] * 3), film()], axis=1).astype(np.float32)
    tifffile.imwrite("s.tif", both, imagej=True, metadata={"axes": "TCYX"})
    np.save("mask.npy", np.indices(both.shape[2:])[1] < 18)
    command = "track s.tif --fwhm 3.5 --max-shift 3 --channel 2 --mask mask.npy --preview p.svg"
    for frame, spots in [(0, "1 spot"), (2, "2 spots")]:
        assert main([*command.split(), "--frame", str(frame)]) == 0
        assert f"1 frame, {spots}" in capsys.readouterr().out
        assert f"data, with {spots}" in (tmp_path / "p.svg").read_text("utf-8")
