"""An outline's numbers on their way to a solver's units and back."""

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._modelling.model import translated
from kr_cvx._outline.given import completed
from kr_cvx._outline.scaled import Scaled
from kr_cvx._unknown.heights import Heights
from tests.known_models import BEFORE, BLUR, TRUTH, with_offset


def test_a_sensor_outside_the_domain_has_the_height_that_it_sees():
    blur = kr.Convolution(kr.Gaussian(1), [5, 14, 1000])
    heights = Heights.of([blur._map], kr.Box(0, 10))
    peak = (2 * np.pi) ** -0.5
    assert heights.peaks == pytest.approx(peak)
    assert heights.seen == pytest.approx([peak, peak * np.exp(-8), peak])  # The last is blind.


def test_the_units_at_a_point_are_those_of_its_terms():
    m = kr.MeasureVariable(kr.Box(0, 1e3), nonneg=True)
    moments = kr.SplineOperator.from_function(lambda x: x ** np.arange(1, 3), m.domain) @ m
    model = kr.Model(cp.Minimize(moments[1]), [m.mass == 1, moments[0] == 2])
    first = Scaled.first(translated(model)[0].outline)
    x = np.zeros(len(first.conic.c))
    (frame,) = first.at(x, [kr.Measure([2], [1])]).frames
    assert first.frames[0].responses == pytest.approx([1e3, 1e6, 1])
    # Both sides of the constraint, the objective, and the mass.
    assert frame.responses * frame.mass == pytest.approx([4, 4, 1], rel=1e-6)
    assert frame.lengths == pytest.approx([1], rel=1e-6)  # x² changes by 4 over that length.


def test_given_measures_get_the_best_variables_or_are_found_infeasible():
    parts = translated(with_offset(1e-7)[0])[0]
    scaled = Scaled.first(parts.outline)
    candidate = completed(scaled, parts, [TRUTH])[0]
    assert (candidate.is_feasible, candidate.value) == (True, pytest.approx(1.362))
    assert parts.variables_at(candidate.x) == [pytest.approx(0.3, abs=1e-7)]
    assert np.ptp(BLUR(BEFORE) - BLUR(TRUTH)) > 0.1
    assert not completed(scaled, parts, [BEFORE])[0].is_feasible
