"""Hypothesis strategies for points, measures and norms, all on the unit box."""

import numpy as np
from hypothesis import strategies as st

import kr_cvx as kr

dimensions = st.integers(1, 3)
exponents = st.just(1.0) | st.sampled_from([0.5, 0.1]) | st.floats(0.1, 1)

# Eighths bring duplicates, ties, collinear points and points on the boundary.
eighths = st.integers(0, 8).map(lambda k: k / 8)
coordinates = eighths | st.floats(0, 1)
signs = st.sampled_from([-1.0, 1.0])
masses = st.integers(1, 3).map(float) | st.floats(0.01, 10)


def log_uniform(low, high):
    """Positive numbers spread evenly over their orders of magnitude."""
    return st.floats(np.log10(low), np.log10(high)).map(lambda exponent: 10.0**exponent)


def vectors(size, elements):
    """Arrays of shape (size,)."""
    return st.lists(elements, min_size=size, max_size=size).map(lambda v: np.array(v, float))


@st.composite
def norms(draw, p=exponents, reach=None, zero_beta=True):
    """Norms under which mass can move, with a reach from 0.05 to far beyond the box."""
    p = draw(p)
    reach = draw(
        st.sampled_from([1.0, 0.5, 4.0]) | log_uniform(0.05, 30) if reach is None else reach
    )
    shares = st.sampled_from([0.25, 0.0, 1e-6] if zero_beta else [0.25]) | log_uniform(0.01, 3)
    beta = draw(shares) * min(reach, 1) ** p
    return kr.KRNorm((beta + reach**p) / 2, beta, p)


@st.composite
def total_variation_norms(draw):
    """Norms with 2α ≤ β, under which nothing moves."""
    alpha = draw(log_uniform(0.05, 5))
    return kr.KRNorm(alpha, 2 * alpha * draw(st.just(1) | st.floats(1, 3)), draw(exponents))


@st.composite
def point_sets(draw, dimension=None, min_size=1, max_size=10):
    """Arrays of shape (n, d). Some points repeat an earlier one, exactly or very nearly."""
    dimension = dimension or draw(dimensions)
    points = []
    for _ in range(draw(st.integers(min_size, max_size))):
        point = draw(vectors(dimension, coordinates))
        if points and draw(st.integers(0, 4)) == 4:
            nearness = draw(st.just(0) | log_uniform(1e-15, 1e-3))
            point = np.clip(draw(st.sampled_from(points)) + nearness * (point - 0.5), 0, 1)
        points.append(point)
    return np.reshape(points, (-1, dimension))


@st.composite
def lattice_points(draw, dimension=None, min_size=1, max_size=6):
    """Distinct points whose coordinates are eighths, of shape (n, d)."""
    point = st.tuples(*[eighths] * (dimension or draw(dimensions)))
    return np.array(draw(st.lists(point, min_size=min_size, max_size=max_size, unique=True)))


@st.composite
def signed_weights(draw, size):
    """Weights of both signs, with some zeros. They alternate unless a sign is drawn to flip."""
    factors = draw(vectors(size, st.sampled_from([1, 1, 1, -1, -1, 0])))
    return draw(vectors(size, masses)) * factors * (-1) ** np.arange(size)


@st.composite
def measures(draw, dimension=None, min_size=2, max_size=10, nonnegative=False):
    """Measures of unequal mass, from unsorted points that may repeat."""
    points = draw(point_sets(dimension, min_size, max_size))
    size = len(points)
    return kr.Measure(points, draw(vectors(size, masses) if nonnegative else signed_weights(size)))


def measure_pairs(dimension=dimensions, **options):
    """Two measures of one dimension."""
    return dimension.flatmap(lambda d: st.tuples(measures(d, **options), measures(d, **options)))
