"""Films of each kind that cameras and cells give, drawn from formulas, and how to score tracks."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr

import kr_cvx as kr

BLUR = 1.5  # The σ of a spot in pixels, and the radius within which one counts as found.
AREA = 2 * np.pi * BLUR**2  # A spot's mass over its height.


@dataclass
class Film:
    """Frames, the table of the truth, and the options that `track` needs beyond the usual."""

    frames: np.ndarray
    truth: pd.DataFrame
    options: dict = field(default_factory=dict)

    def track(self, **more):
        usual = {"kernel": kr.Gaussian(BLUR), "max_shift": 3}
        return kr.track(self.frames, **usual | self.options | more)

    def score(self, tracks):
        """On the frames that have a truth. No spot within a pixel of the edge counts as false."""
        found = tracks.to_pandas().query(f"frame >= {self.truth['frame'].min()}")
        points, last = found[["y", "x"]].to_numpy(), np.subtract(tracks.shape, 1)
        counted = ((points > 0.5) & (points < last - 0.5)).all(axis=1)
        partner = match(found, self.truth, BLUR)[0]
        counted[partner[partner >= 0]] = True
        true, particle = links(self.truth), np.append(found["particle"], np.nan)[partner]
        return {
            "recall": np.mean(partner >= 0),
            "precision": np.sum(partner >= 0) / max(counted.sum(), 1),
            "links": np.mean([particle[a] == particle[b] for a, b in true]),
        }


def match(found, truth, radius):
    """For each true spot, the row of the found one within `radius` or −1; and the distances."""
    partner, errors = np.full(len(truth), -1), [np.empty(0)]
    frames, points = (
        [t[names].to_numpy() for t in (truth, found)] for names in ("frame", ["x", "y"])
    )
    for frame in np.unique(frames[0]):
        true, rows = (np.flatnonzero(numbers == frame) for numbers in frames)
        distances = cdist(points[0][true], points[1][rows])
        i, j = linear_sum_assignment(np.minimum(distances, radius) ** 2)
        close = distances[i, j] < radius
        partner[true[i[close]]] = rows[j[close]]
        errors.append(distances[i, j][close])
    return partner, np.concatenate(errors)


def links(table):
    """The pairs of rows that are consecutive in one particle."""
    order = np.lexsort((table["frame"], table["particle"]))
    same = np.diff(table["particle"].to_numpy()[order]) == 0
    return set(zip(order[:-1][same], order[1:][same], strict=True))


def scattered(rng, shape, count, apart=8.0, margin=5.0):
    """Up to `count` random places (y, x) that keep their distance."""
    places = np.empty((0, 2))
    for place in rng.uniform(margin, np.subtract(shape, 1 + margin), (30 * count, 2)):
        if len(places) < count and (np.hypot(*(places - place).T) > apart).all():
            places = np.vstack([places, place])
    return places


def walks(rng, places, frames, step=0.4):
    """Diffusion from these places; shape (frames, spots, 2)."""
    return places + rng.normal(0, step, (frames, *places.shape)).cumsum(axis=0)


def light(paths, heights, shape, blur=BLUR):
    """Frames without noise. A height is one for all, for each spot, or for each in each frame."""
    rows, columns = (
        np.exp(-(((np.arange(size) - paths[..., k, None]) / blur) ** 2) / 2)
        for k, size in enumerate(shape)
    )
    return (rows * np.asarray(heights)[..., None]).swapaxes(1, 2) @ columns


def table(paths, shape, shown=True):
    """The truth: the spots that are shown, and whose centres lie in the frame."""
    inside = ((paths >= -0.5) & (paths < np.subtract(shape, 0.5))).all(axis=2)
    frame, particle = np.nonzero(inside & shown)
    y, x = paths[frame, particle].T
    return pd.DataFrame({"frame": frame, "particle": particle, "x": x, "y": y})


def plain(rng, count=10, frames=4, sides=(48, 72), ground=100.0):
    """Diffusing spots of 12 to 30 times the noise, in a frame of random shape."""
    shape = tuple(rng.integers(*sides, 2))
    paths = walks(rng, scattered(rng, shape, count), frames)
    clean = ground + light(paths, rng.uniform(12, 30, paths.shape[1]), shape)
    return Film(rng.normal(clean), table(paths, shape))


def dense_first_frame(rng, sides=(30, 40)):
    film = plain(rng, sides=sides, frames=3)
    shape = film.frames.shape[1:]
    count = round(np.prod(shape) * rng.uniform(0.08, 0.14))
    film.frames[:1] += light(rng.uniform(0, shape, (1, count, 2)), 20.0, shape)
    return Film(film.frames, film.truth.query("frame > 0"))


def spots_in_a_cell(rng):
    """An ellipse of up to twice the spots' height, with an edge of 1.5 to 3 pixels."""
    film = plain(rng, count=24, sides=(72, 96))
    shape, angle = np.array(film.frames.shape[1:]), rng.uniform(0, np.pi)
    y, x = (np.indices(shape).T - shape * rng.uniform(0.3, 0.7, 2)).T
    turned, (a, b) = (x + 1j * y) * np.exp(1j * angle), rng.uniform(18, 32, 2)
    depth = np.sqrt(a * b) * (1 - np.hypot(turned.real / a, turned.imag / b))
    film.frames += rng.uniform(15, 45) * expit(depth / rng.uniform(1.5, 3))
    return film


def outlines(rng):
    """A cell whose edge is as sharp as the optics allow, and a filament."""
    film = plain(rng, count=24, sides=(72, 96))
    shape = np.array(film.frames.shape[1:])
    y, x = (np.indices(shape).T - shape * rng.uniform(0.3, 0.7, 2)).T
    film.frames += rng.uniform(10, 25) * ndtr((rng.uniform(20, 30) - np.hypot(y, x)) / BLUR)
    across = y - rng.uniform(-25, 25) - 8 * np.sin(x / 20 + rng.uniform(0, 6))
    film.frames += rng.uniform(5, 12) * np.exp(-(across**2) / (2 * 2.5**2))
    return film


def few_photons(rng):
    """Counts, with less than one a pixel on the ground."""
    shape = tuple(rng.integers(56, 72, 2))
    paths = walks(rng, scattered(rng, shape, 12), 4)
    return Film(rng.poisson(rng.uniform(0.05, 0.5) + light(paths, 8.0, shape)), table(paths, shape))


def uneven_light(rng):
    """A beam off the centre, and ripples."""
    film = plain(rng, count=24, sides=(72, 96))
    shape = np.array(film.frames.shape[1:])
    y, x = (np.indices(shape).T - shape * rng.random(2)).T
    film.frames += rng.uniform(50, 300) * np.exp(-(x**2 + y**2) / (2 * rng.uniform(18, 40) ** 2))
    film.frames += 5 * np.sin((x * rng.normal() + y * rng.normal()) / 12)
    return film


def zero_border(rng):
    """Each frame has its own border on two sides, as after registration."""
    film = plain(rng)
    for frame in film.frames:
        seen = frame[:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
        seen[: rng.integers(1, 4)] = seen[:, : rng.integers(0, 4)] = 0
    return film


def gaps(rng):
    """NaN in one column, and in a fiftieth of the pixels."""
    film = plain(rng)
    film.frames[rng.random(film.frames.shape) < 0.02] = np.nan
    film.frames[..., rng.integers(40)] = np.nan
    return film


def saturated(rng):
    """Two spots that are 2 to 30 times too bright for 8 bits."""
    shape = tuple(rng.integers(48, 72, 2))
    paths = walks(rng, scattered(rng, shape, 9, apart=11), 4)
    heights = rng.uniform(15, 40, paths.shape[1])
    heights[:2] = 155 * np.exp(rng.uniform(np.log(2), np.log(30), 2))
    frames = rng.normal(100 + light(paths, heights, shape)).round().clip(0, 255)
    return Film(frames.astype(np.uint8), table(paths, shape))


def flowing(rng):
    """Spots about 7 pixels apart that drift by 5 a frame, in any direction."""
    shape, angle = tuple(rng.integers(56, 72, 2)), rng.uniform(0, 2 * np.pi)
    places = scattered(rng, np.add(shape, 60), 200, apart=6, margin=0) - 30
    paths = (
        walks(rng, places, 5, 0.3) + np.outer(range(5), [np.sin(angle), np.cos(angle)])[:, None] * 5
    )
    frames = rng.normal(100 + light(paths, 20.0, shape))
    return Film(frames, table(paths, shape), {"max_shift": 7})


def blinking(rng):
    """Each spot is dark for a frame or two, twice."""
    shape = tuple(rng.integers(48, 64, 2))
    paths = walks(rng, scattered(rng, shape, 8, apart=10), 10)
    shown = np.ones(paths.shape[:2], bool)
    for spot in shown.T:
        for start in rng.integers(1, 3), rng.integers(5, 8):
            spot[start : start + rng.integers(1, 3)] = False
    frames = rng.normal(100 + light(paths, 20.0 * shown, shape))
    return Film(frames, table(paths, shape, shown), {"memory": 2})


def multiplied(rng, photons, gain=30.0):
    """Photons through an electron-multiplying register, which doubles their variance."""
    return rng.normal(100 + rng.gamma(rng.poisson(photons), gain), 10)


def multiplying_camera(rng):
    shape = tuple(rng.integers(56, 72, 2))
    paths = walks(rng, scattered(rng, shape, 12), 4)
    heights = np.exp(rng.uniform(np.log(30), np.log(300), paths.shape[1]))
    frames = multiplied(rng, rng.uniform(2, 10) + light(paths, heights, shape))
    return Film(frames, table(paths, shape))


def drawn(paths, heights, shape, profile):
    """Frames without noise, of spots whose `profile` is a function of the offsets y + ix."""
    y, x = np.indices(shape)
    offsets = (y + 1j * x) - (paths @ [1, 1j])[..., None, None]
    return np.sum(np.asarray(heights)[..., None, None] * profile(offsets), axis=1)


def oval_profile(rng, ratio):
    """A Gaussian that is `ratio` times as long as wide, in any direction."""
    turn = np.exp(1j * rng.uniform(0, np.pi)) / BLUR
    return lambda z: np.exp(-((z * turn).real ** 2 / ratio + (z * turn).imag ** 2 * ratio) / 2)


def moffat_profile(beta):
    """The image of a star, as wide at half its height as the usual spot."""
    rate = (2 ** (1 / beta) - 1) / (2 * np.log(2) * BLUR**2)
    return lambda z: (1 + rate * np.abs(z) ** 2) ** -beta


def shaped(rng, profile, heights, count=10, frames=2, sides=(64, 88)):
    """Lone spots, with heights between two bounds in units of the noise."""
    shape = tuple(rng.integers(*sides, 2))
    paths = walks(rng, scattered(rng, shape, count, apart=12), frames)
    heights = np.exp(rng.uniform(*np.log(heights), paths.shape[1]))
    return Film(rng.normal(100 + drawn(paths, heights, shape, profile)), table(paths, shape))


def oval(rng):
    return shaped(rng, oval_profile(rng, rng.uniform(1.1, 1.3)), (20, 2000))


def winged(rng):
    return shaped(rng, moffat_profile(rng.uniform(2.5, 5)), (20, 2000))


def motion_blur(rng):
    """Molecules that diffuse during each exposure. The truth is their mean place."""
    shape, parts = tuple(rng.integers(80, 104, 2)), 12
    places = scattered(rng, shape, 8, apart=20, margin=12)
    paths = walks(rng, places, 3 * parts, rng.uniform(1, 1.6) / parts**0.5)
    photons = (
        light(paths, rng.uniform(100, 400), shape, 1.27).reshape(3, parts, *shape).mean(axis=1)
    )
    truth = table(paths.reshape(3, parts, -1, 2).mean(axis=1), shape)
    return Film(rng.poisson(20 + photons), truth, {"kernel": kr.Gaussian(1.27), "max_shift": 6})


def ringed(rng):
    """One to three beads in transmitted light: a bright core in a dark ring."""
    shape, blur = tuple(rng.integers(90, 120, 2)), rng.uniform(2.5, 3.5)
    paths = walks(rng, scattered(rng, shape, rng.integers(1, 4), 10 * blur, 5 * blur), 2)
    depth, radius = rng.uniform(0.3, 0.7), rng.uniform(2.4, 3)

    def profile(z):
        r = np.abs(z) / blur
        return np.exp(-(r**2) / 2) - depth * np.exp(-(((r - radius) / 0.6) ** 2) / 2)

    frames = rng.normal(135 + drawn(paths, 110.0, shape, profile), 2).round().astype(np.uint8)
    return Film(frames, table(paths, shape), {"kernel": kr.Gaussian(blur)})


def thresholded(rng):
    """The ground and up to three times the noise were subtracted, and what fell below 0 is 0."""
    film = plain(rng, frames=2)
    frames = 4 * (film.frames - 100 - rng.uniform(0, 3)).clip(0)
    return Film(frames.round().astype(np.uint8) if rng.random() < 0.5 else frames, film.truth)


def tracers(rng):
    """Particles about a pixel wide, a few pixels apart, in a slow flow."""
    shape, blur = tuple(rng.integers(26, 32, 2)), rng.uniform(0.45, 0.7)
    count = round(np.prod(shape) * rng.uniform(0.06, 0.1))
    places = scattered(rng, shape, count, apart=2, margin=1)
    paths = walks(rng, places, 2, 0.1) + np.outer([0, 1], rng.normal(0, 0.3, 2))[:, None]
    frames = rng.poisson(5 + light(paths, rng.uniform(150, 400, len(places)), shape, blur))
    return Film(frames, table(paths, shape), {"kernel": kr.Gaussian(blur), "max_shift": 2})


KINDS = {
    kind.__name__: kind
    for kind in (
        blinking,
        dense_first_frame,
        few_photons,
        flowing,
        gaps,
        motion_blur,
        multiplying_camera,
        oval,
        ringed,
        saturated,
        spots_in_a_cell,
        thresholded,
        tracers,
        winged,
        uneven_light,
        zero_border,
    )
}


def lone_spots(rng, camera, height, frames, side=96):
    """A film of isolated spots, and the Cramér–Rao bound on a coordinate's deviation.

    The bound is for normal noise of the camera's variance, whose dependence on the signal is not
    used. By symmetry a position is independent of the mass, the width and the ground.
    """
    centres = np.arange(8.0, side - 7, 16)
    places = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    paths = places + rng.uniform(-0.5, 0.5, (frames, *places.shape))
    clean, offsets = light(paths, height, (side, side)), np.arange(-8.0, 9)
    spot = height * np.exp(-np.add.outer(offsets**2, offsets**2) / (2 * BLUR**2))
    variance = 2 * (10 + spot) + (10 / 30) ** 2 if camera else 1
    bound = np.sum((spot * offsets / BLUR**2) ** 2 / variance) ** -0.5
    frames = multiplied(rng, 10 + clean) if camera else rng.normal(100 + clean)
    return Film(frames, table(paths, (side, side))), bound


def position_errors(film, tracks):
    """Of the spots that were found: the errors of x and y, and the standard errors reported."""
    found = tracks.to_pandas()
    partner = match(found, film.truth, BLUR)[0]
    found, truth = found.iloc[partner[partner >= 0]], film.truth[partner >= 0]
    errors = found[["x", "y"]].to_numpy() - truth[["x", "y"]].to_numpy()
    return errors, found[["x_error", "y_error"]].to_numpy()
