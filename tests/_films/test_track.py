"""Tracking, against scenes drawn from the Gaussian's formula."""

import itertools
import pickle
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import least_squares

import kr_cvx as kr
from kr_cvx._peaks.matching import NONE, match, within

SHAPE = (28, 36)
OPTIONS = {"kernel": kr.Gaussian(1.5), "max_shift": 3}
# Rows are (y, x, mass). The second spot vanishes after frame 1, and a third appears in frame 2.
STORY = [
    [(7.2, 8.1, 400), (20.3, 26.6, 600)],
    [(8.4, 9.9, 400), (19.1, 27.2, 600)],
    [(9.0, 12.3, 400), (21.5, 7.7, 500)],
]

# Only so many overlapping spots get a convex solve.
CROWD = [(12 + 4.5 * (k // 3), 13 + 4.5 * (k % 3), 600) for k in range(6)]


def draw(spots, shape=SHAPE, sigma=1.5):
    image, widths = np.zeros(shape), np.ones(len(shape)) * sigma
    for *centre, mass in spots:
        square = sum(
            ((x - c) / s) ** 2 for x, c, s in zip(np.indices(shape), centre, widths, strict=True)
        )
        image += mass * np.exp(-square / 2) / np.prod(np.sqrt(2 * np.pi) * widths)
    return image


def film(story=STORY, noise=1.0, **options):
    frames = np.array([draw(spots, **options) for spots in story])
    return 50 + frames + np.random.default_rng(0).normal(0, noise, frames.shape)


def table(tracks):
    return np.column_stack(list(tracks.columns.values()))


@pytest.fixture(scope="module")
def told():
    return kr.track(film(), **OPTIONS)


def test_moves_births_and_deaths_are_found(told):
    y, x, mass = np.concatenate(STORY).T
    assert told.frame.tolist() == [0, 0, 1, 1, 2, 2]
    assert told.particle.tolist() == [0, 1, 0, 1, 0, 2]
    assert (told.births.tolist(), told.deaths.tolist()) == ([5], [3])
    # The standard errors are 0.03 pixels and 8 in mass.
    np.testing.assert_allclose([told.x, told.y], [x, y], atol=0.12)
    np.testing.assert_allclose(told.mass, mass, atol=32)
    np.testing.assert_allclose(told.sigma, 1, rtol=0.15)
    assert (told.status, told.z, told.interrupted) == (("optimal",) * 3, None, False)
    assert "3 frames, 6 spots, 3 tracks; 1 born, 1 gone" in told.summary()


def test_frames_without_noise_give_the_spots_without_shrinkage():
    tracks = kr.track(film(noise=0), **OPTIONS)
    y, x, mass = np.concatenate(STORY).T
    np.testing.assert_allclose([tracks.y, tracks.x], [y, x], atol=1e-4)
    np.testing.assert_allclose([tracks.mass / mass, tracks.width], 1, atol=1e-4)


@pytest.mark.parametrize("uneven", [False, True])
def test_the_refit_of_an_overlapping_pair_is_the_least_squares_fit(uneven):
    pair = np.array([(13.0, 15.2, 700), (14.5, 17.9, 500)])
    sigma = 1 + uneven * np.linspace(0, 2, SHAPE[1]) * np.ones(SHAPE)
    frame = 50 + draw(pair) + sigma * np.random.default_rng(1).normal(size=SHAPE)
    tracks = kr.track([frame], **OPTIONS, sigma=sigma, background=0, fixed_width=True)
    best = least_squares(
        lambda v: ((draw(v[1:].reshape(2, 3)) + v[0] - frame) / sigma).ravel(), [50, *pair.flat]
    )
    y, x, mass = best.x[1:].reshape(2, 3).T
    np.testing.assert_allclose([tracks.y, tracks.x], [y, x], atol=1e-3)
    np.testing.assert_allclose(tracks.mass, mass, rtol=1e-3)
    assert tracks.width.tolist() == [1, 1]


def test_spots_that_form_one_maximum_keep_their_tracks():
    story = [[(13, 17 - gap / 2, 800), (13.5, 17 + gap / 2, 800)] for gap in (6, 2.5, 5)]
    assert draw(story[1])[13].argmax() == 17
    tracks = kr.track(film(story), **OPTIONS)
    assert tracks.particle.tolist() == [0, 1] * 3
    np.testing.assert_allclose(tracks.x, np.concatenate(story)[:, 1], atol=0.25)


def test_the_reference_keeps_a_spot_too_faint_to_be_born():
    faint = 4.5 * np.sqrt(4 * np.pi) * 1.5  # A mass of 4.5 standard errors.
    frames = film([[(14, 18, 3 * faint)], [(14, 18.3, faint)]], noise=0)
    assert kr.track(frames, **OPTIONS, sigma=1).particle.tolist() == [0, 0]
    assert not len(kr.track(frames[1:], **OPTIONS, sigma=1))


@pytest.mark.parametrize(("sigma", "mass"), [(1.1, 8000), (2.1, 800)])
def test_a_spot_of_another_width_stays_one_spot(sigma, mass):
    tracks = kr.track(film([[(13.3, 17.6, mass)]], sigma=sigma), **OPTIONS)
    np.testing.assert_allclose([tracks.width, tracks.mass / mass], [[sigma / 1.5], [1]], rtol=0.05)


def test_a_halo_counts_as_part_of_its_spot():
    frame = film([[(13.3, 17.6, 900)]]) + draw([(13.3, 17.6, 900)], sigma=3)
    tracks = kr.track(frame, **OPTIONS, background=0)
    np.testing.assert_allclose([tracks.x, tracks.mass / 1800], [[17.6], [1]], atol=0.1)


def test_smoothed_noise_is_not_taken_for_spots():
    noise = gaussian_filter(np.random.default_rng(0).normal(0, 3, (40, 40)), 0.8)
    assert kr.estimate_noise(noise) < noise.std() / 3
    tracks = kr.track([draw([(12, 25, 700)], (40, 40)) + noise], **OPTIONS)
    np.testing.assert_allclose([tracks.y, tracks.x], [[12], [25]], atol=0.2)


def test_hot_and_dead_pixels_neither_hide_spots_nor_become_spots(told):
    frames = film()
    frames[:, [0, 14, 25], [0, 20, 15]] = [65535, 90, 0]
    with pytest.warns(UserWarning, match="3 hot or dead"):
        tracks = kr.track(frames, **OPTIONS)
    np.testing.assert_allclose(table(tracks), table(told), rtol=0.01)


def test_volumes_have_a_z_column_and_a_width_for_each_axis():
    story = [[(5.2, 6.1, 12.4, 3000)], [(6.9, 7.0, 11.1, 3000)]]
    frames = film(story, shape=(13, 15, 18), sigma=(2, 1.2, 1.2))
    tracks = kr.track(frames, kernel=kr.Gaussian((2, 1.2, 1.2)), max_shift=3)
    assert " ".join(tracks.columns) == "frame particle x y z mass width x_error y_error z_error"
    assert tracks.particle.tolist() == [0, 0]
    np.testing.assert_allclose(
        np.c_[tracks.z, tracks.y, tracks.x], np.concatenate(story)[:, :3], atol=0.1
    )


@pytest.mark.parametrize("scale", [1e-9, 3e-4, 1e9])
def test_the_unit_of_intensity_does_not_matter(told, scale):
    tracks = kr.track(scale * film(), **OPTIONS)
    np.testing.assert_allclose(table(tracks) / [1, 1, 1, 1, scale, 1, 1, 1], table(told), rtol=1e-7)


def test_dark_spots_on_a_sloping_ground_are_the_same_spots(told):
    frames = 1e4 + 3 * np.arange(SHAPE[1]) - film()
    np.testing.assert_allclose(
        table(kr.track(frames, **OPTIONS, dark=True)), table(told), rtol=1e-6
    )


@pytest.mark.parametrize(("dark", "hint"), [(False, "pass dark"), (True, "leave out dark")])
def test_spots_of_the_other_sign_get_a_hint(dark, hint):
    with pytest.warns(UserWarning, match=hint):
        kr.track(film()[:1] * (1 if dark else -1), **OPTIONS, dark=dark, sigma=5)


def test_a_background_can_be_left_out():
    tracks = kr.track([draw(STORY[0])], **OPTIONS, background=None, sigma=0.1)
    np.testing.assert_allclose(tracks.mass, [400, 600], rtol=1e-4)


def test_any_type_and_container_of_frames_gives_the_same_table():
    frames = (200 - film()[:2]).round()
    frames.flags.writeable = False
    expected = table(kr.track(frames, **OPTIONS, dark=True))
    assert len(expected) == 4
    for given in (frames.astype(np.uint8), frames.astype(">f4"), frames.tolist(), iter(frames)):
        np.testing.assert_array_equal(table(kr.track(given, **OPTIONS, dark=True)), expected)


@pytest.mark.parametrize("level", [0, 50, 1e9 / 3])
def test_a_blank_frame_ends_all_tracks(level):
    blank, frame = np.full(SHAPE, level), film()[0]
    tracks = kr.track([blank, frame, blank, frame], **OPTIONS)
    assert (tracks.frame.tolist(), tracks.particle.tolist()) == ([1, 1, 3, 3], [0, 1, 2, 3])
    assert (tracks.births.tolist(), tracks.deaths.tolist()) == ([0, 1, 2, 3], [0, 1])


def test_noise_alone_gives_an_empty_table():
    tracks = kr.track(film([[]] * 10), **OPTIONS)
    assert (len(tracks), len(tracks.births), len(tracks.deaths)) == (0, 0, 0)
    assert tracks.to_pandas().shape == (0, 8)
    assert tracks.summary().startswith("10 frames, 0 spots")


def test_a_track_ends_when_its_centre_leaves_the_field():
    path = [32.5, 34.7, 36.6, 38.5, 41]
    tracks = kr.track(film([[(14, x, 1500)] for x in path]), **OPTIONS)
    assert (tracks.frame.tolist(), tracks.particle.tolist()) == ([0, 1], [0, 0])
    np.testing.assert_allclose(tracks.x, path[:2], atol=0.15)


def test_links_are_the_best_of_all_assignments():
    rng = np.random.default_rng(0)
    for _ in range(30):
        before, after = (rng.uniform(0, 5, (n, 2)) for n in (4, 3))
        squares = np.sum((after[:, None] - before) ** 2, axis=2)
        cost = np.column_stack([squares, np.full(3, 2.0**2)])
        options = itertools.permutations([0, 1, 2, 3, NONE, NONE, NONE], 3)
        best = min(options, key=lambda source: cost[range(3), source].sum())
        i, j = within(after, before, 2.0)
        assert match(3, i, j, 2.0**2 - squares[i, j]).tolist() == list(best)


def test_memory_grows_with_the_spots_and_not_with_pixels_times_spots():
    def peak(tiles):
        frame = np.tile(draw([(5.7, 6.2, 300)], (12, 12)), (tiles, tiles))
        frame += np.random.default_rng(0).normal(size=frame.shape)
        tracemalloc.start()
        try:
            assert len(kr.track([frame], **OPTIONS, sigma=1)) == tiles**2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(24) < 5 * peak(12)  # Linear growth gives 4, and a dense matrix 16.


@pytest.mark.parametrize(
    "where", ["kr_cvx._gridless.newton.master.fit_masses", "kr_cvx._films.locate.converge"]
)
def test_ctrl_c_keeps_the_finished_frames(told, monkeypatch, where):
    def interrupt(*_):
        raise KeyboardInterrupt

    def frames():
        yield from film()[:2]
        monkeypatch.setattr(where, interrupt)
        yield from film([CROWD])
        pytest.fail("the run went on")

    with pytest.warns(kr.ConvergenceWarning, match="interrupted.*2 finished"):
        tracks = kr.track(frames(), **OPTIONS)
    np.testing.assert_array_equal(table(tracks), table(told)[:4])
    assert (tracks.interrupted, len(tracks.status), len(tracks.deaths)) == (True, 2, 0)


def test_a_solve_that_stops_early_is_reported_everywhere(capsys):
    frames, method = film([[], CROWD]), kr.AGCG(max_iterations=0, proof=False)
    with pytest.warns(kr.ConvergenceWarning, match=r"not optimal in frame 1 \(iteration limit\)"):
        tracks = kr.track(frames, **OPTIONS, method=method, progress=True)
    assert tracks.status == ("optimal", "iteration limit")
    for text in (tracks.summary(), repr(tracks)):
        assert "not optimal" in text
    assert "iteration limit" in capsys.readouterr().err.splitlines()[1]


def test_nothing_is_printed_or_warned_unless_asked(capsys):
    with warnings.catch_warnings(action="error"):
        kr.track(film()[:1], **OPTIONS)
        kr.track(film(STORY[:1], noise=0, sigma=0.75), **OPTIONS)
    with warnings.catch_warnings(record=True, action="always") as caught:
        kr.track([np.indices(SHAPE).sum(axis=0)], **OPTIONS)
    assert [str(each.message)[:17] for each in caught] == ["no spot was found"]
    assert capsys.readouterr() == ("", "")


def test_the_table_converts_to_pandas_and_pickles(told, monkeypatch):
    data = told.to_pandas()
    assert list(data) == ["frame", "particle", "x", "y", "mass", "width", "x_error", "y_error"]
    assert data["particle"].dtype.kind == "i"
    np.testing.assert_array_equal(data.to_numpy(), table(pickle.loads(pickle.dumps(told))))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        told.to_pandas()


def test_the_figure_joins_each_particle_s_positions(told):
    from matplotlib.figure import Figure

    ax = kr.plot.tracks(told, Figure().add_subplot(), image=film()[-1])
    points = np.column_stack([told.x, told.y])
    for path, rows in zip(ax.collections[0].get_segments(), [[0, 2, 4], [1, 3], [5]], strict=True):
        np.testing.assert_array_equal(path, points[rows])
    marks = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (marks["born"], marks["gone"]) == (points[[5]].tolist(), points[[3]].tolist())
    assert ax.yaxis_inverted()
    with pytest.raises(ValueError, match="image must be one frame"):
        kr.plot.tracks(told, ax, image=film())


BLANK = np.zeros((1, 9, 9))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frames": []}, "frames is empty"),
        ({"frames": "movie.tif"}, "load a file"),
        ({"frames": BLANK[0]}, r"as \[image\]"),
        ({"frames": np.zeros((2, 9, 9, 3))}, "colour"),
        ({"frames": np.zeros((2, 1, 9, 9))}, "too thin"),
        ({"frames": [BLANK[0] + np.nan, BLANK[0]]}, r"frames\[0\] holds NaN"),
        ({"frames": BLANK + 1j}, "complex"),
        ({"frames": np.ma.masked_equal(BLANK, 0)}, "masked"),
        ({"frames": np.broadcast_to(0, (1, 10**5, 10**5))}, "too large"),
        ({"kernel": 1.5}, "kernel must be a Gaussian"),
        ({"kernel": kr.Gaussian((1, 1, 1))}, "kernel has 3 widths"),
        ({"kernel": kr.Gaussian(2e-7)}, "in pixels"),
        ({"kernel": kr.Gaussian(200)}, "in pixels"),
        ({"max_shift": 0}, "max_shift"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": [1, 2]}, "sigma must be one number or"),
        ({"background": 1.5}, "background"),
        ({"background": "flat"}, "background must be 'local'"),
        ({"sigma": "shot"}, "'counts'"),
        ({"offset": 100}, "needs gain"),
        ({"gain": 0}, "gain"),
        ({"mask": np.ones(9)}, "mask must have a frame's shape"),
        ({"mask": BLANK[0]}, "mask leaves no pixel"),
        ({"memory": -1}, "memory"),
        ({"executor": 4}, "executor"),
        ({"z": -1}, "z must"),
        ({"dark": "yes"}, "dark"),
        ({"method": kr.AGCG}, "method"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        kr.track(**{"frames": BLANK, **OPTIONS, **change})
