"""`kr.fit` on spectra whose truth is known. Lengths are in peak widths, and the noise is 1."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import curve_fit

import kr_cvx as kr
from tests.spectra import profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.linspace(0, 30, 301)
KERNEL = kr.PseudoVoigt(1, 0.3)
GAUSSIAN = kr.Gaussian((8 * np.log(2)) ** -0.5)


def spectrum(positions, areas, x=X, level=10.0, noise=1.0, seed=0, **shape):
    clean = profile(x[:, None] - np.array(positions), **shape) @ np.array(areas, float)
    return level + clean + noise * np.random.default_rng(seed).normal(size=len(x))


def fit(y, reference=None, intensities=None, x=X, **options):
    return kr.fit(x, y, reference, intensities, **{"kernel": KERNEL, "max_shift": 1.5, **options})


def assert_at(result, positions):
    """Every line is within four standard errors of its true position, and no peak is new."""
    assert (np.abs(result.lines.position - positions) < 4 * result.lines.shift_error).all()
    assert len(result.new) == 0


def test_the_example_gives_its_known_answers():
    s = kr.examples.spectrum()
    result = kr.fit(s.x, s.y, s.reference, s.intensities, kernel=s.kernel, max_shift=20)
    assert list(result.lines.status) == ["stayed", "moved", "moved", "moved", "vanished", "moved"]
    np.testing.assert_allclose(result.lines.shift, s.true_shifts, atol=0.2)
    np.testing.assert_allclose(result.new.position, s.true_new, atol=0.2)
    assert result.scale == pytest.approx(10, rel=0.03)
    assert result.solution.proven
    assert "proven optimal" in str(result)
    assert "local refit" in str(result)


def test_estimates_and_errors_are_those_of_curve_fit():
    def model(x, a, p, w, b, q, v, level):
        return level + a * profile(x - p, w) + b * profile(x - q, v)

    y = spectrum([14, 16], [100, 60], noise=0.9)
    best, covariance = curve_fit(model, X, y, [100, 14, 1, 60, 16, 1, 10], np.ones(301), True)
    result = fit(y, [13.5, 15.5], sigma=1, background=0)
    lines = result.lines
    found = np.column_stack([lines.mass, lines.position, lines.fwhm]).ravel()
    errors = np.column_stack([lines.mass_error, lines.shift_error, lines.fwhm_error]).ravel()
    np.testing.assert_allclose(found, best[:6], rtol=1e-5)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance))[:6], rtol=1e-3)
    np.testing.assert_allclose(result.fitted, model(X, *best), atol=1e-3)
    np.testing.assert_allclose(result.background, best[-1], atol=1e-3)


def test_errors_grow_when_sigma_is_understated():
    y = spectrum([10, 20], [100, 60])
    right, understated = (fit(y, [9.5, 19.5], sigma=sigma) for sigma in (1, 0.5))
    np.testing.assert_allclose(understated.lines.shift_error, right.lines.shift_error, rtol=0.05)
    assert understated.reduced_chi2 == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("seed", range(6))
def test_the_table_is_the_same_in_any_units(seed):
    rng = np.random.default_rng(seed)
    length, height, weight = 10.0 ** rng.choice([-9, -4, 5, 9], 3)
    origin = 1e6 * (seed % 2)
    reference, areas = np.array([4, 10, 11.1, 18]), 10 ** rng.uniform(1.3, 2.3, 4)
    y = spectrum([4.7, 10.5, 11.6, 26], areas, seed=seed)
    sigma = 1.0 if seed < 3 else None
    plain = fit(y, reference, areas, sigma=sigma)
    scaled = fit(
        height * y,
        length * (reference + origin),
        weight * areas,
        x=length * (X + origin),
        kernel=kr.PseudoVoigt(length, 0.3),
        max_shift=1.5 * length,
        sigma=sigma and height,
    )
    assert list(scaled.lines.status) == list(plain.lines.status) == [*["moved"] * 3, "vanished"]
    for name, unit in [("shift", length), ("shift_error", length), ("mass", length * height)]:
        np.testing.assert_allclose(scaled.lines[name] / unit, plain.lines[name], rtol=1e-5)
    np.testing.assert_allclose(scaled.new.position / length - origin, plain.new.position, rtol=1e-6)
    assert scaled.solution.proven
    assert "±" in str(scaled)


@pytest.mark.parametrize(("kernel", "eta"), [(KERNEL, 0.3), (GAUSSIAN, 0)])
def test_noise_free_data_give_exact_answers(kernel, eta):
    positions, areas = [5, 15, 16, 17.1], [0.01, 50, 30, 40]
    y = spectrum(positions, areas, noise=0, eta=eta)
    result = fit(y, np.subtract(positions, 0.5), areas, kernel=kernel)
    np.testing.assert_allclose(result.lines.shift, 0.5, rtol=1e-5)
    np.testing.assert_allclose(result.lines.mass, areas, rtol=1e-5)
    assert len(result.new) == 0


@pytest.mark.parametrize(("level", "noise"), [(0, 0), (7, 0), (7, 1)])
def test_a_spectrum_without_peaks_has_none(level, noise):
    result = fit(spectrum([], [], level=level, noise=noise), [10, 20], [1, 1])
    assert list(result.lines.status) == ["not found"] * 2
    assert len(result.new) == 0
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["offset"] is None


def test_a_vanished_line_differs_from_one_too_weak_to_see():
    result = fit(spectrum([5.5], [100]), [5, 15, 25], [10, 5, 0.01])
    assert list(result.lines.status) == ["moved", "vanished", "too weak"]
    assert list(result.lines.mass[1:]) == [0, 0]


def test_a_dominant_line_that_faded_does_not_set_the_scale():
    positions = np.array([4, 11, 18, 25])
    result = fit(spectrum(positions, [20, 400, 400, 400]), positions - 0.5, [100, 10, 10, 10])
    assert_at(result, positions)
    assert result.scale == pytest.approx(40, rel=0.02)


def test_a_given_scale_shows_that_every_line_vanished():
    assert list(fit(spectrum([], []), [10], [2], scale=50).lines.status) == ["vanished"]


def test_a_listed_line_needs_less_evidence_than_a_new_peak():
    error = 1 / np.linalg.norm(profile(X - 15))
    y = spectrum([5, 15, 25], [100, 4 * error, 4 * error], noise=0)
    result = fit(y, [4.5, 14.5], [100, 4 * error], sigma=1, background=0)
    np.testing.assert_allclose(result.lines.position, [5, 15], atol=1e-3)
    assert len(result.new) == 0
    assert fit(y, sigma=1, background=0, z=3.5).new.position.round(2).tolist() == [5, 15, 25]


@pytest.mark.parametrize("gap", [0.6, 1.0])
def test_a_listed_doublet_is_resolved(gap):
    positions, areas = np.array([5, 15, 15 + gap, 25]), [50, 100, 70, 50]
    assert_at(fit(spectrum(positions, areas), positions - 0.5, areas), positions)


def test_an_unresolved_doublet_is_a_blend_and_not_a_vanished_line():
    positions, areas = np.array([5, 15, 15.2, 25]), [50, 100, 70, 50]
    result = fit(spectrum(positions, areas), positions - 0.5, areas)
    assert list(result.lines.status) == ["moved", "moved", "blended", "moved"]
    assert result.lines.note[1] == "blend"
    assert result.offset == pytest.approx(0.5, abs=0.02)  # The blend's own shift is 0.58.


def test_a_broad_peak_does_not_stand_in_for_its_vanished_neighbour():
    y = spectrum([5, 15, 25], [50, 100, 50], fwhm=np.array([1, 1.3, 1]))
    result = fit(y, [4.5, 14.5, 15.5, 24.5], [1, 2, 2, 1])
    assert list(result.lines.status) == ["moved", "moved", "vanished", "moved"]
    assert result.lines.fwhm[1] == pytest.approx(1.3, abs=0.05)


@pytest.mark.parametrize(("gap", "strong"), [(1.2, 1e3), (3, 1e6)])
def test_a_weak_new_peak_is_found_beside_a_strong_line(gap, strong):
    result = fit(spectrum([15, 15 + gap], [strong, 20]), [14.5])
    np.testing.assert_allclose(result.new.position, [15 + gap], atol=0.1)
    np.testing.assert_allclose(result.lines.shift, 0.5, atol=0.005)


@pytest.mark.parametrize("intensities", [None, [1, 1, 1, 1]])
def test_lines_that_move_onto_each_others_places_keep_their_order(intensities):
    reference = np.array([10, 11.5, 13, 14.5])
    y = spectrum(reference + 1.45, [50] * 4)
    assert_at(fit(y, reference, intensities), reference + 1.45)


def test_lines_that_cross_are_told_apart_by_their_areas():
    y = spectrum([5, 16, 14, 25], [60, 150, 30, 60])
    assert_at(fit(y, [5, 14.3, 15.7, 25], [2, 5, 1, 2], max_shift=2.5), [5, 16, 14, 25])


def test_the_common_offset_allows_for_lines_that_disagree():
    reference, shifts = np.array([4, 11, 18, 25]), np.array([0.2, 0.4, 0.7, 0.9])
    result = fit(spectrum(reference + shifts, [1000] * 4), reference)
    assert result.offset == pytest.approx(shifts.mean(), abs=0.002)
    assert result.spread == pytest.approx(shifts.std(ddof=1), rel=0.03)
    assert result.offset_error == pytest.approx(shifts.std(ddof=1) / 2, rel=0.03)


@pytest.mark.parametrize(("level", "areas"), [(0.1, [10, 30]), (0, [100, 3000]), (10, [100, 3e5])])
def test_counts_are_weighted_by_their_own_noise(level, areas):
    counts = np.random.default_rng(0).poisson(spectrum([10, 20], areas, level=level, noise=0))
    result = fit(counts, [9.5, 19.5], areas, sigma="counts")
    assert_at(result, [10, 20])
    assert (np.abs(result.lines.mass - areas) < 4 * result.lines.mass_error).all()


def test_counts_with_one_estimated_sigma_get_a_notice():
    counts = np.random.default_rng(0).poisson(spectrum([10], [300], level=100, noise=0))
    with pytest.warns(UserWarning, match="scatter like counts"):
        assert_at(fit(counts, [9.5]), [10])


def test_smoothed_noise_gives_no_new_peaks():
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=len(X)), 1)
    with pytest.warns(UserWarning, match="share their noise"):
        assert_at(fit(spectrum([10, 20], [100, 60], noise=0) + noise, [9.5, 19.5]), [10, 20])


def test_a_varying_width_is_followed():
    x, positions = np.linspace(0, 60, 401), np.array([5, 25, 48])
    y = spectrum(positions, [100] * 3, x, noise=0, fwhm=1 + positions / 20)
    result = fit(y, positions - 1, [1, 1, 1], x, stretch=1 + x / 20, sigma=1)
    np.testing.assert_allclose(result.lines.shift, 1, rtol=1e-4)
    np.testing.assert_allclose(result.lines.fwhm, 1 + positions / 20, rtol=1e-3)


def test_a_spline_background_is_followed_within_a_range():
    x = np.linspace(0, 120, 601)
    y = spectrum([30, 60], [100, 60], x, level=30 * np.sin(x / 12))
    columns = kr.spline_background(x, 10)
    result = fit(y, [29.5, 59.5], x=x, background=columns, x_range=(80, 20))
    assert_at(result, [30, 60])
    np.testing.assert_allclose(result.background, 30 * np.sin(result.x / 12), atol=1)


def test_many_lines_are_all_paired():
    rng = np.random.default_rng(0)
    positions, areas = np.cumsum(rng.uniform(1.3, 5, 40)) + 2, 10 ** rng.uniform(1.3, 2.5, 40)
    x = np.arange(0, positions[-1] + 4, 0.15)
    y = spectrum(positions, areas, x, eta=0)
    assert_at(fit(y, positions - 1.2, areas, x, kernel=GAUSSIAN), positions)


def test_uneven_and_repeated_samples_count_in_any_order():
    rng = np.random.default_rng(0)
    x = np.tile(rng.uniform(0, 30, 150), 2)
    y, order = spectrum([10, 20], [100, 60], x), np.argsort(-x)
    shuffled, descending = fit(y, [19.5, 9.5], x=x), fit(y[order], [9.5, 19.5], x=x[order])
    assert_at(shuffled, [10, 20])
    assert shuffled.to_dict() == descending.to_dict()


def test_every_kind_of_array_gives_the_same_table():
    x, y = np.arange(301), spectrum([10, 20], [1000, 600], noise=10).round()
    options = {"kernel": kr.PseudoVoigt(10, 0.3), "max_shift": 15}
    read_only = np.broadcast_to(y, y.shape)
    expected = kr.fit(x.astype(float), read_only, [95.0, 195.0], [5.0, 3.0], **options)
    for convert in (list, lambda a: pd.Series(a, range(len(a), 0, -1)), np.float32, np.int32):
        result = kr.fit(*map(convert, (x, y, [95, 195], [5, 3])), **options)
        assert result.to_dict() == expected.to_dict()
    assert pd.DataFrame(expected.lines)["status"].tolist() == ["moved", "moved"]


def test_a_kernel_of_ones_own_and_the_grid_work():
    class Sech2:
        resolution = 0.75

        def derivatives(self, offsets, order):
            t = np.tanh(offsets)
            k = (1 - t**2) / 2
            return (k[..., 0], -2 * t * k, (k * (6 * t**2 - 2))[..., None])[: order + 1]

    y = 50 / np.cosh(X - 15.37) ** 2
    for options in ({}, {"method": kr.Grid(61)}):
        result = fit(y, [15], kernel=Sech2(), sigma=1, **options)
        assert (result.lines.shift[0], result.lines.mass[0]) == pytest.approx((0.37, 100), rel=1e-4)
        assert "not proven" in str(result)


def test_repeated_and_outlying_lines_get_a_notice():
    with pytest.warns(UserWarning, match="outside|more than once") as caught:
        result = fit(spectrum([10, 20], [100, 50]), [9.5, 19.5, 9.5, 40], [1, 1, 1, 9])
    assert result.notices == tuple(str(warning.message) for warning in caught)
    assert [notice.split(": ")[1] for notice in result.notices] == ["40.", "9.5."]
    np.testing.assert_allclose(result.lines.expected_mass, [100, 50], rtol=0.05)


def test_a_line_just_out_of_reach_gets_a_warning():
    with pytest.warns(UserWarning, match="raise max_shift"):
        result = fit(spectrum([5, 17, 25], [100] * 3), [5, 15, 25], [1, 1, 1])
    assert list(result.lines.status) == ["stayed", "vanished", "stayed"]


def test_a_wrong_width_is_corrected_with_a_notice():
    with pytest.warns(UserWarning, match="1.6 times as wide"):
        result = fit(spectrum([6, 15, 24], [300] * 3, fwhm=1.6), [5.5, 14.5, 23.5])
    assert_at(result, [6, 15, 24])


def test_a_wrong_shape_is_flagged_and_gives_no_new_peak():
    with pytest.warns(UserWarning, match=r"other tails.*near 1\.0"):
        result = fit(spectrum([10, 20], [2000, 1000], eta=1), [9.5, 19.5], kernel=GAUSSIAN)
    assert list(result.lines.note) == ["poor fit"] * 2
    assert_at(result, [10, 20])


def test_tails_that_are_too_heavy_get_a_notice_with_the_right_share():
    y = spectrum([6, 14, 22], [300, 500, 400], eta=0)
    with pytest.warns(UserWarning, match=r"other tails.*near 0\.[01]"):
        fit(y, [6, 14, 22], kernel=kr.PseudoVoigt(1, 0.5))


def test_a_generous_largest_shift_keeps_small_shifts_paired():
    listed, areas = np.array([3, 7, 12, 17, 21, 26]), [40, 70, 100, 55, 45, 80]
    positions = listed + np.array([0, 0.3, 0.5, 0.7, 0.7, -0.6])
    assert_at(fit(spectrum(positions, areas[::-1]), listed, areas, max_shift=1e3), positions)


def test_a_spike_is_no_peak_and_hides_none():
    y = spectrum([10], [15])
    y[200] += 100
    with pytest.warns(UserWarning, match="No peak explains the data at 20;"):
        assert_at(fit(y, [9.5]), [10])


def test_peaks_at_the_ends_are_flagged():
    result = fit(spectrum([-0.2, 29.7], [100, 100]), [0.3, 29.2])
    assert list(result.lines.note) == ["edge"] * 2
    assert_at(result, [-0.2, 29.7])


def test_an_unfinished_convex_step_is_reported():
    with pytest.warns(UserWarning, match="iteration limit") as caught:
        result = fit(spectrum([10], [100]), [9.5], method=replace(kr.AGCG(), max_iterations=0))
    assert kr.ConvergenceWarning in [warning.category for warning in caught]
    assert "stopped early (iteration limit)" in str(result)
    assert result.to_dict()["convex"]["proven"] is False


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": X[1:]}, "y must hold 301"),
        ({"y": X + 1j}, "y is complex"),
        ({"y": np.ma.masked_greater(X, 5)}, "y has masked"),
        ({"y": np.where(X > 5, np.nan, X)}, "y holds NaN"),
        ({"x": np.ones((301, 2))}, "x must be one column"),
        ({"x": np.ones(301)}, "x holds 1 distinct"),
        ({"x_range": (40, 50)}, r"x_range \(x spans 0 to 30\)"),
        ({"x_range": 5}, "x_range must be two"),
        ({"intensities": [1, 2]}, "intensities must hold 1"),
        ({"intensities": [-1]}, "intensities must not be negative"),
        ({"reference": None, "intensities": [1]}, "intensities needs reference"),
        ({"scale": 2}, "scale needs intensities"),
        ({"max_shift": None}, "max_shift is needed"),
        ({"max_shift": 0}, "max_shift must be positive"),
        ({"kernel": "gaussian"}, "kernel must be"),
        ({"kernel": kr.Gaussian(1e-9)}, "units of x"),
        ({"kernel": kr.Gaussian(1e3)}, "units of x"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": "poisson"}, "sigma must be numbers"),
        ({"sigma": "counts", "y": -X}, "negative values"),
        ({"stretch": 0 * X}, "stretch must be positive"),
        ({"background": 1.5}, "background must be a whole number"),
        ({"background": 10**9}, "background has too many terms"),
        ({"background": np.ones((5, 2))}, "background must be a degree"),
        ({"z": -1}, "z must be positive"),
        ({"method": "grid"}, "method must be"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"y": X, "reference": [10], **changes})


def test_the_figure_shows_each_change():
    from matplotlib.figure import Figure

    result = fit(spectrum([3, 10, 27], [100] * 3), [3, 9, 16, 21], [1, 1, 1, 1e-3])
    ax = kr.plot.lines(result, Figure().add_subplot())
    labels = {text.get_text()[:4]: text.xy[0] for text in ax.texts}
    shift = f"{result.lines.shift[1]:+.3f}"[:4]
    assert labels == pytest.approx({"stay": 3, shift: 10, "vani": 16, "new": 27}, abs=0.05)
    assert "not seen" in [text.get_text() for text in ax.get_legend().texts]
    with pytest.raises(ValueError, match="result must be a LineFit"):
        kr.plot.lines(result.solution)
