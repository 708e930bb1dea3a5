"""`kr.fit` and `kr.fit_series` on the kinds of spectra that mislead a fit.

Lengths are in peak widths, and the noise is 1.
"""

import itertools
import json
import pickle
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure

import kr_cvx as kr
from kr_cvx._peaks.matching import match
from tests import spectra
from tests._spectra.test_fit import KERNEL, X, assert_at, fit, profile, spectrum

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LONG = np.arange(0, 150, 0.25)


def scattered(rng, count=24, span=(8, 142)):
    """Positions at least two widths apart, and areas."""
    slack = np.ptp(span) - 2 * count
    positions = span[0] + np.sort(rng.uniform(0, slack, count)) + 2 * np.arange(count)
    return positions, 10 ** rng.uniform(1.5, 2.5, count)


@pytest.mark.parametrize("seed", range(3))
def test_a_curved_axis_is_followed_among_unlisted_peaks_and_calibrated(seed):
    rng = np.random.default_rng(seed)
    positions, areas = scattered(rng, 34)
    error = np.polynomial.Legendre([0.5, *rng.choice([-1, 1], 3) * [2.5, 1.5, 0.7]], [0, 150])
    listed = np.sort(rng.choice(positions, 24, replace=False))
    y = spectrum(positions, areas, LONG, seed=seed)
    result = fit(y, listed + error(listed), x=LONG, max_shift=6, calibrate=3)
    assert (np.abs(result.lines.position - listed) < 5 * result.lines.shift_error).all()
    assert len(result.new) == 10
    calibration = result.calibration
    moved = np.polynomial.Polynomial([calibration.centre, 1])
    truth = (moved + error.convert(kind=np.polynomial.Polynomial)(moved)).coef
    assert (np.abs(calibration.coefficients - truth) < 4 * calibration.errors).all()
    np.testing.assert_allclose(calibration(listed), listed + error(listed), atol=0.02)
    np.testing.assert_allclose(result.residuals, result.lines.position - listed, atol=0.03)


def test_a_calibration_of_lines_that_disagree_is_the_ordinary_regression():
    listed, shifts = np.array([4, 9, 15, 20, 26]), np.array([0.2, 0.45, 0.4, 0.8, 0.75])
    result = fit(spectrum(listed + shifts, [5000] * 5), listed, calibrate=1)
    calibration = result.calibration
    line, covariance = np.polyfit(listed + shifts - calibration.centre, listed, 1, cov=True)
    np.testing.assert_allclose(calibration.coefficients, line[::-1], atol=1e-3)
    np.testing.assert_allclose(calibration.errors, np.sqrt(covariance.diagonal())[::-1], rtol=0.01)
    assert "c[1] = 0.97" in str(result)
    copy = pickle.loads(pickle.dumps(result))
    assert json.dumps(copy.to_dict(), allow_nan=False) == json.dumps(result.to_dict())


def test_an_offset_is_a_calibration_and_too_few_lines_keep_their_table():
    y = spectrum([10, 20], [500, 500])
    assert fit(y, [9.5, 19.5], calibrate=0).calibration(3) == pytest.approx(2.5, abs=0.01)
    with pytest.warns(UserWarning, match="degree 2 needs 3 lines"):
        result = fit(y, [9.5, 19.5], calibrate=2)
    assert (result.calibration, len(result.lines)) == (None, 2)


@pytest.mark.parametrize(("gap", "away", "known"), [(0.05, 2.5, False), (0.3, -5, True)])
def test_neither_line_of_a_blend_takes_an_impurity(gap, away, known):
    listed, areas = np.array([20, 61, 61 + gap, 100, 130]), [80, 150, 100, 60, 90]
    y = spectrum([*listed, 61 + away], [*areas, 30], LONG)
    result = fit(y, listed, areas if known else None, LONG, max_shift=6)
    assert sorted(result.lines.status[1:3] == "blended") == [False, True]
    assert "blend" in result.lines.note[1:3]
    np.testing.assert_allclose(result.new.position, [61 + away], atol=0.1)


def test_a_row_says_when_another_pairing_is_nearly_as_likely():
    lines = fit(spectrum([5, 14, 16, 25], [100] * 4), [5, 15, 25], [1, 1, 1]).lines
    assert lines.note.tolist() == ["", "ambiguous", ""]
    # The list's areas tell the two apart.
    lines = fit(spectrum([5, 14, 16, 25], [100, 15, 100, 100]), [5, 15, 25], [1, 1, 1]).lines
    assert (lines.position[1].round(), lines.note[1]) == (16, "")


def test_a_comb_that_could_have_slipped_by_one_tooth_is_ambiguous_throughout():
    comb = np.arange(6, 25, 3.0)
    lines = fit(spectrum(comb, [100] * 7), comb[:-1] + 1.5, max_shift=2).lines
    assert set(lines.note) == {"ambiguous"}


def test_a_peak_hidden_in_a_line_shows_in_the_row():
    positions, areas = scattered(np.random.default_rng(0), 12)
    y = spectrum([*positions, positions[5] + 0.4, positions[8]], [*areas, *areas[[5, 8]]], LONG)
    notes = fit(y, positions, areas, x=LONG).lines.note
    assert ("off trend" in notes[5], notes[8]) == (True, "strong")
    assert not any(np.delete(notes, [5, 8]))


@pytest.mark.parametrize(
    ("hit", "heights"), [([103], [3e4]), ([150, 151], [900, 400]), ([0, 222], [500, -300])]
)
def test_spikes_are_set_aside_even_on_a_line(hit, heights):
    y = spectrum([10, 20], [300, 40])
    y[hit] += heights
    with pytest.warns(UserWarning, match="spike was set aside"):
        result = fit(y, [9.5, 19.5])
    assert_at(result, [10, 20])
    assert result.spikes.tolist() == X[hit].tolist()


@pytest.mark.parametrize(("step", "seed"), [(0.6, 1), (0.8, 2), (0.9, 3)])
def test_peaks_that_are_barely_sampled_are_neither_noise_nor_spikes(step, seed):
    rng, x = np.random.default_rng(seed), np.arange(0, 100, step)
    positions, areas = np.arange(5, 96, 6) + rng.uniform(-1, 1, 16), 10 ** rng.uniform(1.5, 3.3, 16)
    y = spectrum(positions, areas, x, seed=seed, eta=0)
    assert kr.estimate_noise(y) > 5
    result = fit(y, positions - 0.3, x=x, kernel=kr.PseudoVoigt(1, 0))
    assert_at(result, positions)
    assert np.median(result.sigma) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("fwhm", "note"), [(0.12, "narrow"), (0.3, "narrow"), (9, "broad")])
def test_a_peak_quite_unlike_the_kernel_is_reported_whole(fwhm, note):
    x, widths = np.arange(0, 60, 0.04), np.array([1, 1, 1, fwhm])
    y = spectrum([9, 31, 50, 28], [60, 90, 40, 200 * fwhm], x, fwhm=widths)
    result = fit(y, [8.7, 30.7, 49.7], x=x)
    np.testing.assert_allclose(result.lines.shift, 0.3, atol=0.02)
    (peak,) = result.new
    assert (peak.position, peak.mass, peak.fwhm) == pytest.approx((28, 200 * fwhm, fwhm), rel=0.04)
    assert peak.note == note


def test_a_background_that_no_parabola_follows_gets_a_spline():
    positions = np.array([20, 55, 90, 130])
    y = spectrum(positions, [30] * 4, LONG, level=60 * np.sin(LONG / 16))
    with pytest.warns(UserWarning, match="a spline with knots"):
        result = fit(y, positions - 0.5, x=LONG)
    assert_at(result, positions)


def test_noise_that_rises_with_the_signal_is_estimated_as_such():
    positions, areas = scattered(np.random.default_rng(0), 12)
    rate = spectrum(positions, 30 * areas, LONG, level=30, noise=0)
    result = fit(0.37 * np.random.default_rng(0).poisson(rate), positions, x=LONG)
    np.testing.assert_allclose(result.sigma, 0.37 * np.sqrt(rate), rtol=0.35)
    assert_at(result, positions)


TROUBLES = {
    spectra.stepped: "a step in the background",
    spectra.lopsided: "phase error",
    spectra.one_dip: "count as background",
    spectra.clipped: "saturated",
    spectra.dead_pixels: "no measurements",
    spectra.resampled: "share their noise",
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_what_an_instrument_does_to_a_spectrum_changes_no_place_and_no_area(trouble):
    rng, x = np.random.default_rng(7), np.arange(0, 60, 0.2)
    places, areas = np.arange(6, 55, 9) + rng.uniform(-2, 2, 6), rng.uniform(60, 600, 6)
    y = spectrum(places, areas, x, level=60, seed=7)
    trouble(rng, scan := spectra.Recording(x, y, places, areas, 1.0, 0.3))
    with pytest.warns(UserWarning, match=TROUBLES[trouble]):
        result = fit(scan.y, places - 0.3, x=scan.x)
    assert_at(result, places)
    assert (np.abs(result.lines.mass - areas) < 4 * result.lines.mass_error).all()
    np.testing.assert_allclose(result.lines.mass, areas, rtol=0.1)
    assert ("saturated" in result.lines.note) == (trouble is spectra.clipped)


def test_a_sigma_that_is_the_root_of_few_counts_does_not_lower_the_areas():
    places, x = np.arange(5, 80, 7), np.arange(0, 80, 0.1)
    rate = spectrum(places, [6] * len(places), x, level=0.3, noise=0)
    counts = np.random.default_rng(0).poisson(rate)
    lines = fit(counts, places, x=x, sigma=np.sqrt(np.maximum(counts, 1))).lines
    # The lines hold 660 counts, whose sum is known to 4%.
    assert lines.mass.mean() == pytest.approx(6, rel=0.12)


def test_sparse_counts_are_no_spikes():
    counts = np.random.default_rng(0).poisson(spectrum([10, 20], [15, 9], level=0.05, noise=0))
    with pytest.warns(UserWarning, match="scatter like counts"):
        result = fit(counts, [9.5, 19.5])
    assert_at(result, [10, 20])
    assert not len(result.spikes)


def test_a_list_of_another_sample_is_noticed():
    rng = np.random.default_rng(0)
    y = spectrum(*scattered(rng, 20), LONG)
    with warnings.catch_warnings(action="ignore"):
        assert "chance" in fit(y, scattered(rng, 14)[0], x=LONG, max_shift=3).notices[0]


def test_a_spectrum_given_as_the_list_is_refused():
    with pytest.raises(ValueError, match=r"a spectrum and not a list.*--against"):
        fit(spectrum([10], [100]), X, spectrum([10], [100], level=0))


def test_a_true_comb_of_overlapping_lines_is_fitted_with_a_notice():
    comb, areas = 5 + 0.9 * np.arange(30), np.linspace(200, 400, 30)
    with warnings.catch_warnings(action="ignore"):
        result = fit(spectrum(comb, areas, LONG), comb, areas, x=LONG, max_shift=0.3)
    assert "--against" in result.notices[0]
    assert (np.abs(result.lines.position - comb) < 4 * result.lines.shift_error).all()
    assert (np.abs(result.lines.mass - areas) < 4 * result.lines.mass_error).all()


@pytest.mark.parametrize("doublet", ["Cu", (1.78897, 1.79285, 0.4)])
def test_a_doublet_is_one_row(doublet):
    short, long, ratio = (1.540593, 1.544427, 0.5) if doublet == "Cu" else doublet
    x, first, areas = np.arange(58, 82, 0.02), np.array([60.3, 70.1, 79]), np.array([90, 30, 60])
    second = 2 * np.degrees(np.arcsin(np.sin(np.radians(first / 2)) * long / short))
    y = spectrum([*first, *second], np.append(areas, ratio * areas) / (1 + ratio), x, fwhm=0.1)
    options = {"kernel": kr.PseudoVoigt(0.1, 0.3), "max_shift": 0.3, "doublet": doublet}
    result = fit(y, first + 0.15, x=x, **options)
    assert_at(result, first)
    assert (np.abs(result.lines.mass - areas) < 4 * result.lines.mass_error).all()
    assert result.reduced_chi2 == pytest.approx(1, abs=0.15)


def test_another_fit_is_a_reference_with_its_errors_and_labels():
    before = fit(spectrum([6, 14, 22], [50, 100, 70], seed=1), [6, 14], labels=["Hg", "(111)"])
    after = fit(spectrum([6.4, 14, 27], [50, 100, 70], seed=2), before)
    assert after.lines.status.tolist() == ["moved", "stayed", "vanished"]
    assert after.lines.label.tolist() == ["Hg", "(111)", ""]
    both = np.hypot(before.lines.position_error, after.lines.position_error[:2])
    np.testing.assert_allclose(after.lines.shift_error[:2], both)
    assert "(111)" in str(after)


def test_dips_give_the_table_of_the_peaks():
    y = spectrum([10, 20], [100, 60])
    peaks, dips = fit(y, [9.5, 19.5]), fit(500 - y, [9.5, 19.5], dips=True)
    np.testing.assert_allclose(dips.lines.shift, peaks.lines.shift, rtol=1e-5)
    np.testing.assert_allclose(dips.fitted, 500 - peaks.fitted, atol=1e-3)
    counts = np.random.default_rng(0).poisson(1000 - spectrum([10], [900], level=0, noise=0))
    result = fit(counts, [9.5], sigma="counts", dips=True)
    np.testing.assert_allclose(result.sigma, np.sqrt(result.fitted), rtol=0.01)
    with warnings.catch_warnings(action="ignore"):
        assert "--dips" in fit(500 - y[70:130], x=X[70:130]).notices[0]


def test_a_measured_asymmetric_kernel_gives_the_right_positions():
    def shape(offsets):
        return 0.6 * profile(offsets, eta=0) + 0.4 * profile(offsets - 0.7, 1.8, eta=0)

    offsets = np.linspace(-4, 6, 101)
    y = spectrum([], []) + 300 * shape(X - 10.4) + 200 * shape(X - 20.4)
    result = fit(y, [10, 20], kernel=kr.SplineKernel([offsets], shape(offsets)))
    assert_at(result, [10.4, 20.4])
    np.testing.assert_allclose(result.lines.mass, [300, 200], rtol=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"doublet": "xx"}, "doublet must be one of"),
        ({"doublet": (1.6, 1.5, 0.5)}, "the shorter wavelength"),
        ({"doublet": "cu", "x": X + 500}, "2 theta in degrees"),
        ({"labels": ["a", "b"]}, "labels must hold 1"),
        ({"labels": ["a"], "reference": None}, "labels needs reference"),
        ({"calibrate": 1, "reference": None}, "calibrate needs reference"),
        ({"calibrate": -1}, "calibrate must be a whole number"),
        ({"dips": "yes"}, "dips must be True or False"),
        ({"y": np.ones((3, 301))}, "use fit_series"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"y": X, "reference": [10], **changes})


def drifting(count=5):
    """Three lines that drift a width a step. The second is away in step 2, and a fourth joins."""
    places = np.array([4, 10, 17, 22]) + np.arange(count)[:, None]
    areas = [[100, 60 * (step != 2), 80, 50 * (step > 2)] for step in range(count)]
    return places, np.array([spectrum(places[k], areas[k], seed=k) for k in range(count)])


def test_a_series_follows_lines_beyond_the_largest_shift_and_through_a_gap():
    places, spectra = drifting()
    result = kr.fit_series(X, spectra, [4, 10], kernel=KERNEL, max_shift=1.5, labels=["a", "b"])
    table = result.table
    seen = table[table.mass > 0]
    np.testing.assert_allclose(seen.position, places[seen.spectrum, seen.line], atol=0.05)
    assert np.bincount(seen.line).tolist() == [5, 4, 5, 2]
    second = table[table.line == 1]
    assert second.status.tolist() == ["stayed", "moved", "vanished", "moved", "moved"]
    np.testing.assert_allclose(second.shift, [0, 1, np.nan, 2, 1], atol=0.05)
    assert set(second.label) == {"b"}
    ax = kr.plot.series(result, Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[2].get_ydata(), [0, 1, np.nan, 3, 4], atol=0.05)


def test_a_spectrum_that_fails_or_ctrl_c_does_not_lose_the_others(monkeypatch):
    spectra, options = drifting(3)[1], {"kernel": KERNEL, "max_shift": 2.5}
    spectra[1, 7] = np.nan
    with pytest.warns(UserWarning, match="Spectrum b: it failed.*NaN"):
        result = kr.fit_series(X, spectra, names=["a", "b", "c"], **options)
    assert (list(result.failures), result.fits[1]) == ([1], None)
    np.testing.assert_allclose(result.table.shift[3:], [2, np.nan, 2], atol=0.05)
    assert "NaN" in json.loads(json.dumps(result.to_dict(), allow_nan=False))["spectra"][1]["error"]
    with pytest.raises(ValueError, match="NaN"):
        kr.fit_series(X, spectra[1:2], **options)

    class Interrupting:
        def __array__(self, *_, **__):
            raise KeyboardInterrupt

    with pytest.warns(kr.ConvergenceWarning, match="interrupted"):
        result = kr.fit_series(X, [spectra[0], Interrupting()], **options)
    assert (result.interrupted, len(result.table)) == (True, 3)


@pytest.mark.parametrize(("count", "dips"), [(7, False), (22, False), (7, True)])
def test_the_figure_shows_the_residuals_and_its_labels_do_not_collide(count, dips):
    positions = 50 + 1.7 * np.arange(count)
    y, labels = spectrum(positions, [90] * count, LONG), [f"${k} (1 1 0)" for k in range(count)]
    result = fit(-y if dips else y, positions - 0.4, x=LONG, labels=labels, dips=dips)
    ax = kr.plot.lines(result, Figure((9, 4.5), layout="constrained").add_subplot())
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == count
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    residual = ax.child_axes[0].lines[-1].get_ydata()
    np.testing.assert_allclose(residual * result.sigma, result.y - result.fitted)


def test_the_best_pair_of_a_long_list_survives_the_rounding_of_the_gains():
    lines = np.arange(400)
    assert 1e6 * 1.13 / 1.13 > 1e6
    assert match(400, lines, lines, np.linspace(1, 1.13, 400)).tolist() == lines.tolist()
