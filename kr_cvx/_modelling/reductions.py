"""Large models that a problem's master can solve, although they are no problems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import cvxpy as cp
import numpy as np

from kr_cvx._gridless.variants.balanced import Balanced
from kr_cvx._gridless.variants.base import Variant
from kr_cvx._gridless.variants.interior import Hinged
from kr_cvx._gridless.variants.levelled import Levelled
from kr_cvx._gridless.variants.mixture import FixedTotal
from kr_cvx._losses.likelihood import Likelihood
from kr_cvx._losses.limited import Hinges, WithMass
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._modelling.problems import Shortcut, objective_as_problem
from kr_cvx._modelling.reading import Entrywise, Misfit, Residual, Sum
from kr_cvx._modelling.restrictions import OnEntries, OnLength, OnMass, OnNorm, Restriction
from kr_cvx._modelling.terms import Distance
from kr_cvx._modelling.translation import Translation
from kr_cvx._operators.compose import TotalMass, stack
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Scale
from kr_cvx._tradeoffs import NoiseBall, NormBudget, SquareRoot
from kr_cvx._transport.norm import KRNorm


@dataclass(frozen=True)
class Reduction:
    """A model whose objective is that of a variant of the shortcut's problem, on its scale."""

    shortcut: Shortcut
    variant: Variant
    restrictions: Sequence[Restriction] = ()  # One for each of the model's constraints.
    # With fewer measurements and reference points the conic master is about as fast, and it never
    # has to give up.
    least_size: ClassVar = 200


def reduction_of(model: Translation) -> Reduction | None:
    """That of a model, if it has one."""
    if len(model.slots) != 1:
        return None
    unknown = model.slots[0].unknown
    if unknown.operator.size + len(unknown.reference) < Reduction.least_size:
        return None
    if not model.constraints:
        forms = [_square_root, _absolute]
    else:
        forms = [_noise_ball, _budget, _limited_entries, _limited_mass, _mixture]
    return next(filter(None, (form(model) for form in forms)), None)


def _square_root(model: Translation) -> Reduction | None:
    """Minimise t + b·‖r‖."""
    objective = Sum.of(model.objective.args[0], model.sign)
    if not (objective and (parts := objective.norm_and_other)):
        return None
    price, distance, weight, term = parts
    misfit = Misfit.of(term)
    if misfit is None or misfit.power != 1:
        return None
    variant = Balanced(SquareRoot(weight / price))
    return _reduction(misfit.residual, distance, objective.scale(model.sign, price), variant)


def _absolute(model: Translation) -> Reduction | None:
    """Minimise t + Σ wᵢ·|rᵢ|."""
    objective = Sum.of(model.objective.args[0], model.sign)
    if not (objective and (parts := objective.norm_and_other)):
        return None
    price, distance, weight, term = parts
    sizes = Entrywise.of(term, 1, cp.abs)
    if sizes is None or sizes.constant:
        return None
    residual = sizes.residual
    caps = weight / price * sizes.weights * np.abs(residual.scales)
    variant = Hinged(Hinges(residual.data, residual.data, caps))
    scale = objective.scale(model.sign, price)
    return _reduction(replace(residual, scales=caps), distance, scale, variant)


def _noise_ball(model: Translation) -> Reduction | None:
    """Minimise t with a limit on ‖r‖."""
    objective = Sum.of(model.objective.args[0], model.sign)
    limit = _only_limit(model)
    if not (objective and limit and (found := _norm_and_misfit(objective, limit))):
        return None
    price, distance, weight, misfit = found
    ball = NoiseBall(-limit.constant / weight, misfit.power)
    length = OnLength(misfit.residual.scales, weight, ball.power, ball.limit ** (1 / ball.power))
    scale = objective.scale(model.sign, price)
    return _reduction(misfit.residual, distance, scale, Balanced(ball), [length])


def _budget(model: Translation) -> Reduction | None:
    """Minimise ‖r‖ with a limit on t."""
    objective = Sum.of(model.objective.args[0], model.sign)
    limit = _only_limit(model)
    if not (objective and limit and (found := _norm_and_misfit(limit, objective))):
        return None
    price, distance, weight, misfit = found
    variant = Balanced(NormBudget(-limit.constant / price, misfit.power))
    scale = objective.scale(model.sign, weight)
    return _reduction(misfit.residual, distance, scale, variant, [OnNorm(price)])


def _limited_entries(model: Translation) -> Reduction | None:
    """Minimise t with one lower and one upper limit on each entry of a fit."""
    objective = Sum.of(model.objective.args[0], model.sign)
    limits = list(filter(None, map(OnEntries.of, model.constraints)))
    if not objective or objective.others or len(objective.norms) != 1:
        return None
    if len(limits) < len(model.constraints):
        return None
    residual = limits[0].residual
    if not all(residual.has_fit_of(each.residual) for each in limits):
        return None
    lowers = np.array([each.lower for each in limits])
    uppers = np.array([each.upper for each in limits])
    lower = lowers.max(axis=0)
    upper = uppers.min(axis=0)
    if (np.isfinite([lowers, uppers]).sum(axis=1) != 1).any() or not (lower < upper).all():
        return None
    hinges = Hinges(lower, upper, np.full(len(lower), np.inf))
    centred = replace(residual, data=hinges.data, scales=2 / (upper - lower))
    price, distance = objective.norms[0]
    return _reduction(centred, distance, objective.scale(model.sign, price), Hinged(hinges), limits)


def _limited_mass(model: Translation) -> Reduction | None:
    """A least-squares problem with a lower limit on the mass, an upper one, or both."""
    limits = list(filter(None, map(OnMass.of, model.constraints)))
    if len(limits) < len(model.constraints):
        return None
    lowest = max(each.lowest for each in limits)
    highest = min(each.highest for each in limits)
    sides = np.isfinite([[each.lowest, each.highest] for each in limits]).sum(axis=0)
    shortcut = objective_as_problem(model) if sides.max() == 1 and lowest <= highest else None
    if shortcut is None or type(loss := shortcut.problem.loss) is not LeastSquares:
        return None
    free = shortcut.problem
    problem = replace(
        free,
        operator=stack([free.operator, TotalMass(free.domain.upper - free.domain.lower)]),
        loss=WithMass(loss, lowest, highest),
        background=None if free.background is None else np.pad(free.background, [(0, 1), (0, 0)]),
    )
    return Reduction(replace(shortcut, problem=problem), Levelled(), limits)


def _mixture(model: Translation) -> Reduction | None:
    """Maximise Σ wᵢ·log (K m)ᵢ over m ≥ 0 with a given mass."""
    slots = model.slots[0]
    m = slots.measure
    total = OnMass.of(model.constraints[0])
    logs = Entrywise.of(model.objective.args[0], -model.sign, cp.log)
    if not (m.nonneg and total and logs and len(model.constraints) == 1):
        return None
    residual = logs.residual
    if residual.free or residual.data.any() or (residual.scales < 0).any():
        return None
    if not 0 < total.highest < np.inf:
        return None
    price = logs.weights.sum() / total.level
    loss = Likelihood.at_price(logs.weights, slots.unknown.heights.seen[:-1], price)
    norm = KRNorm.total_variation(price)
    try:
        with np.errstate(all="ignore"):
            problem = Problem(residual.measured.definition, loss, norm, m.domain, nonnegative=True)
    except ValueError:  # Its curvature overflows.
        return None
    constant = logs.constant + float(logs.weights @ np.log(residual.scales))
    scale = Scale(model.sign, -model.sign * constant)
    return Reduction(Shortcut(problem, [], scale), FixedTotal(total.level), [total])


def _only_limit(model: Translation) -> Sum | None:
    """The model's one constraint, if that holds a sum below a positive number."""
    first, *others = model.constraints
    if others or not isinstance(first, cp.constraints.Inequality):
        return None
    limit = Sum.of(first.expr)
    return limit if limit and limit.constant < 0 else None


def _norm_and_misfit(first: Sum, second: Sum) -> tuple[float, Distance, float, Misfit] | None:
    """Those that are the only terms of two sums, each with its factor."""
    if len(first.norms) != 1 or len(second.others) != 1 or first.others or second.norms:
        return None
    weight, term = second.others[0]
    misfit = Misfit.of(term)
    if misfit is None or misfit.corner is not None:
        return None
    return *first.norms[0], weight * misfit.factor, misfit


def _reduction(
    residual: Residual,
    distance: Distance,
    scale: Scale,
    variant: Variant,
    restrictions: Sequence[Restriction] = (),
) -> Reduction | None:
    """That to a variant of the least-squares problem with this residual and norm."""
    problem = Misfit(residual, 2).problem(1.0, distance)
    if problem is None:
        return None
    return Reduction(Shortcut(problem, residual.free, scale), variant, restrictions)
