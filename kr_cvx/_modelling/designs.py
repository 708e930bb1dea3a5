"""Models that ask for a D-optimal design, and for nothing else."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy import internals
from kr_cvx._gridless.determinant import Design
from kr_cvx._modelling.conditioning import LinearMatrix
from kr_cvx._modelling.reading import has_complex_part, summands
from kr_cvx._modelling.restrictions import OnMass
from kr_cvx._modelling.translation import Translation
from kr_cvx._result.certificate import Scale


@dataclass(frozen=True)
class DesignModel:
    """A model whose objective is that of a design, on a scale."""

    design: Design
    scale: Scale
    total: OnMass
    # For a smaller matrix the conic master is about as fast, and it never has to give up.
    least_side: ClassVar = 8

    @staticmethod
    def of(model: Translation) -> DesignModel | None:
        """That of a model, if it is one."""
        if len(model.slots) != 1 or len(model.constraints) != 1 or model.variables:
            return None
        (slots,) = model.slots
        total = OnMass.of(model.constraints[0])
        if slots.norms or model.tied or not slots.measure.nonneg or has_complex_part(model._cost):
            return None
        if total is None or not 0 < total.highest < math.inf:
            return None

        terms = list(summands(model._cost, np.float64(-model.sign)))
        varying = [
            (float(np.sum(factor)), term) for factor, term in terms if not term.is_constant()
        ]
        if len(varying) != 1 or not isinstance(varying[0][1], internals.LogDet):
            return None
        factor, term = varying[0]
        if not factor > 0 or term.args[0].shape[0] < DesignModel.least_side:
            return None
        matrix = LinearMatrix.of(term.args[0])
        # With a constant part, less than all of the mass could be best.
        if matrix is None or (matrix.constant.any() and not total.is_equation):
            return None

        z = np.arange(slots.unknown.operator.size)
        places = np.concatenate([*(z[slots.place(each)] for each in matrix.terms), z[-1:]])
        placing = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        rows = sparse.vstack([matrix.slopes, matrix.constant.reshape(1, -1) / total.level])
        constant = sum(float(np.sum(own * each.value)) for own, each in terms if each.is_constant())
        offset = -constant / factor - len(matrix.constant) * math.log(total.level)
        design = Design(
            slots.unknown.pricing, sparse.csr_array(placing @ rows), total.level, offset
        )
        return DesignModel(design, Scale(model.sign * factor), total)
