"""Tracking on what cameras and cells give. validation/films.py draws many more of each kind."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

import kr_cvx as kr
from kr_cvx._cli import main
from kr_cvx._peaks.matching import match
from tests import films
from tests.films import KINDS, Film, light, lone_spots, position_errors, scattered, table, walks

pytestmark = pytest.mark.filterwarnings("ignore:up to .* left out")


def assert_tracked(film, tracks):
    score = film.score(tracks)
    assert min(score["recall"], score["precision"]) >= 0.95, score
    assert score["links"] >= 0.9, score


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_film_is_tracked_by_default(kind):
    smaller = {"sides": (20, 26)} if kind == "dense_first_frame" else {}
    film = KINDS[kind](np.random.default_rng(2024), **smaller)
    if kind not in ("blinking", "motion_blur"):  # Two frames give every spot a link.
        end = film.truth["frame"].min() + 2
        film = Film(film.frames[:end], film.truth[film.truth["frame"] < end], film.options)
    assert_tracked(film, film.track())


@pytest.mark.parametrize("ratio", [1, 1.25])
def test_a_close_pair_is_resolved_among_spots_of_any_shape_that_they_share(ratio):
    rng, shape = np.random.default_rng(3), (50, 50)
    places = scattered(rng, shape, 5, apart=14, margin=8)
    paths = np.vstack([places, places[0] + [1.5, 2]])[None]
    clean = films.drawn(paths, 200.0, shape, films.oval_profile(rng, ratio))
    found = Film(rng.normal(clean), None).track().to_pandas()
    assert len(found) == len(films.match(found, table(paths, shape), 0.2)[1]) == 6
    np.testing.assert_allclose(found["mass"], 200 * films.AREA, rtol=0.1)


def test_a_beam_that_is_steep_at_the_edge_is_no_heap_of_spots():
    y, x = np.indices((60, 60))
    beam = 280 * np.exp(-((y - 19) ** 2 + (x - 44) ** 2) / (2 * 18**2))
    frame = np.random.default_rng(0).normal(beam + light(np.array([[[20.0, 45]]]), 15.0, (60, 60)))
    tracks = Film(frame, None).track()
    np.testing.assert_allclose([tracks.y, tracks.x], [[20], [45]], atol=0.3)


@pytest.mark.parametrize("ground", ["sharp cell", "filament", "crowded cell"])
def test_outlines_and_the_ground_of_a_crowd_are_no_spots(ground):
    rng, shape = np.random.default_rng(7), (56, 56)
    y, x = np.indices(shape) - 28
    grounds = {
        "sharp cell": 20 * ndtr((20 - np.hypot(y, x)) / 1.5),
        "filament": 12 * np.exp(-((y - 6 * np.sin(x / 15)) ** 2) / (2 * 2.5**2)),
        "crowded cell": 30 * ndtr((23 - np.hypot(y, x)) / 3),
    }
    apart, margin = (3.5, 16) if ground == "crowded cell" else (8, 5)
    paths = scattered(rng, shape, 20, apart, margin)[None]
    film = Film(rng.normal(grounds[ground] + light(paths, 20.0, shape)), table(paths, shape))
    found = film.track().to_pandas()
    assert len(found) == len(films.match(found, film.truth, 1)[1]) == len(film.truth)


@pytest.mark.parametrize(
    ("kind", "words"), [("gaps", "NaN"), ("saturated", "saturated"), ("zero_border", "zero border")]
)
def test_pixels_that_are_left_out_get_a_notice(kind, words):
    film = KINDS[kind](np.random.default_rng(1))
    film.frames = film.frames[:1]
    with pytest.warns(UserWarning, match=f"{words}.* left out"):
        tracks = film.track()
    assert words in tracks.summary()


def test_whatever_lies_under_a_mask_changes_nothing():
    film = films.plain(np.random.default_rng(3), frames=2)
    mask = np.indices(film.frames.shape[1:])[1] > 20
    expected = film.track(mask=mask)
    film.frames[:, ~mask] = np.random.default_rng(0).uniform(0, 1e4, (2, np.sum(~mask)))
    assert film.track(mask=mask).to_pandas().equals(expected.to_pandas())
    assert np.sum(film.truth["x"] > 22) <= len(expected) <= np.sum(film.truth["x"] > 19) < 20


def test_the_drift_is_reported_as_x_and_y():
    rng, shape = np.random.default_rng(0), (64, 64)
    paths = walks(rng, scattered(rng, shape, 14, margin=14), 3, 0.1)
    paths += np.array([[0, 0], [-2, 4], [-3, 8]])[:, None]
    tracks = Film(rng.normal(light(paths, 20.0, shape)), None).track(max_shift=6)
    np.testing.assert_allclose(tracks.drift, [[0, 0], [4, -2], [8, -3]], atol=0.2)


def test_particles_that_pass_each_other_keep_their_own_motion():
    # In the step in which they pass, each lands nearer to where the other was.
    x = 6 + 6.0 * np.arange(8)
    rows = [np.c_[np.full(8, y), x[::way]] for y, way in [(8, 1), (12, -1), (22, -1), (26, 1)]]
    paths, shape = np.stack(rows, axis=1), (34, 56)
    film = Film(np.random.default_rng(0).normal(light(paths, 25.0, shape)), table(paths, shape))
    assert film.score(film.track(max_shift=8)) == {"recall": 1, "precision": 1, "links": 1}


@pytest.mark.parametrize(("memory", "particles"), [(0, [0, 1, 2]), (1, [0, 0, 1]), (2, [0, 0, 0])])
def test_memory_bridges_gaps_up_to_its_length(memory, particles):
    shown = np.array([[1], [0], [1], [0], [0], [1]])
    frames = light(np.full((6, 1, 2), 10.0), 20.0 * shown, (20, 20))
    assert Film(frames, None).track(sigma=1, memory=memory).particle.tolist() == particles


@pytest.mark.parametrize(
    ("camera", "height", "options"),
    [
        (False, 10, {}),
        (True, 3000, {"sigma": "counts"}),
        (True, 100, {"sigma": 10, "gain": 60, "offset": 100}),
    ],
)
def test_errors_meet_the_cramer_rao_bound_and_their_intervals_cover(camera, height, options):
    film, bound = lone_spots(np.random.default_rng(5), camera, height, 5, side=128)
    errors, reported = position_errors(film, film.track(**options))
    assert len(errors) == len(film.truth)
    assert 0.9 < np.sqrt(np.mean(errors**2)) / bound < 1.1
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * reported) < 0.99


def test_a_residual_far_from_the_given_noise_gets_a_notice():
    frames = np.random.default_rng(0).normal(0, 3, (1, 24, 24))
    with pytest.warns(UserWarning, match="no spot"), pytest.warns(UserWarning, match="residual is"):
        Film(frames, None).track(sigma=1)


def test_an_executor_gives_the_same_tracks(monkeypatch):
    monkeypatch.setattr("kr_cvx._films.workflow.BATCH_FRAMES", 2)
    film = films.plain(np.random.default_rng(0))
    with ThreadPoolExecutor(2) as pool:
        assert film.track(executor=pool).to_pandas().equals(film.track().to_pandas())


def comet(y, x):
    """A lopsided spot of mass 1: a core at the origin, and a tail to the lower right."""
    core = np.exp(-(y**2 + x**2) / (2 * 1.3**2)) / (2 * np.pi * 1.3**2)
    tail = np.exp(-((y - 1) ** 2 / 1.5**2 + (x - 3) ** 2 / 2**2) / 2) / (2 * np.pi * 3)
    return 0.6 * core + 0.4 * tail


@pytest.mark.parametrize("crowd", [0, 1])
def test_a_measured_lopsided_spot_is_placed_by_its_origin(crowd, tmp_path, monkeypatch):
    places = [(8.3, 7.6), (9.1, 40.2)] + crowd * [
        (20.2 + 5 * (k // 3), 12.4 + 6 * (k % 3)) for k in range(6)
    ]
    y, x = np.indices((40, 56))
    frame = np.random.default_rng(0).normal(50 + sum(1500 * comet(y - a, x - b) for a, b in places))
    axis = np.arange(-12.0, 13)
    tracks = Film([frame], None).track(
        kernel=kr.SplineKernel([axis, axis], comet(axis[:, None], axis))
    )
    found = np.c_[tracks.y, tracks.x]
    assert len(found) == len(places)
    assert np.abs(found[:, None] - places).max(axis=2).min(axis=0).max() < 0.1
    np.testing.assert_allclose(tracks.mass, 1500, rtol=0.05)

    monkeypatch.chdir(tmp_path)
    np.save("film.npy", frame)
    np.save("spot.npy", comet(axis[:, None], axis))
    assert (
        main(
            ["track", "film.npy", "--kernel-file", "spot.npy", "--max-shift", "3", "--csv", "t.csv"]
        )
        == 0
    )
    np.testing.assert_allclose(np.loadtxt("t.csv", delimiter=",", skiprows=1)[:, [3, 2]], found)


def test_the_figure_of_a_frame_shows_data_fit_and_residual():
    film = films.gaps(np.random.default_rng(0))
    tracks = film.track(sigma=2)
    panels = kr.plot.frame(tracks, Figure().add_subplot()).child_axes
    data, fit, residual = (panel.images[0].get_array().filled(np.nan) for panel in panels)
    np.testing.assert_array_equal(data, film.frames[0])
    np.testing.assert_allclose(residual, (data - fit) / 2, atol=1e-9)
    assert np.nanstd(residual) == pytest.approx(0.5, rel=0.05)
    assert len(panels[0].lines[0].get_xdata()) == 10


def test_many_faint_spots_do_not_pass_for_noise():
    rng, shape = np.random.default_rng(4), (64, 64)
    paths = walks(rng, scattered(rng, shape, 40, apart=7), 2)
    film = Film(rng.normal(light(paths, 3.0, shape)), table(paths, shape))
    assert_tracked(film, tracks := film.track())
    np.testing.assert_allclose(tracks.sigma, 1, rtol=0.1)


def test_the_best_link_survives_rounding_in_a_large_assignment():
    for best in np.random.default_rng(0).uniform(1, 2, 40):
        every = np.arange(400)
        assert (match(400, every, every, np.linspace(0.5, best, 400)) == every).all()


def test_a_speck_of_noise_does_not_continue_a_bright_track():
    heights = np.array([[20], [4.2 / np.sqrt(np.pi) / 1.5]])  # The second has 4.2 standard errors.
    frames = light(np.full((2, 1, 2), 10.0), heights, (20, 20))
    assert Film(frames, None).track(sigma=1, background=None).frame.tolist() == [0]


def test_a_heap_of_wide_blobs_in_smoothed_noise_does_not_bury_the_spots():
    rng, shape = np.random.default_rng(1), (64, 64)
    paths, haze = scattered(rng, shape, 10, apart=10)[None], rng.uniform(0, 64, (1, 25, 2))
    frames = light(paths, 25.0, shape) + light(haze, 5.0, shape, blur=3.5)
    frames += gaussian_filter(rng.normal(0, 3, shape), 0.8)
    film = Film(frames, table(paths, shape))
    with pytest.warns(UserWarning, match="noise on the scale of a spot"):
        found = film.track(background=2).to_pandas()
    assert len(films.match(found, film.truth, 0.7)[1]) == 10


def test_bright_spots_stay_single_where_a_local_background_is_tried_and_dropped():
    rng = np.random.default_rng(2)
    film = [lone_spots(rng, False, height, 30)[0] for height in (4, 20, 500)][-1]
    film.frames = film.frames[1:2]
    assert len(film.track()) == np.sum(film.truth["frame"] == 1)
