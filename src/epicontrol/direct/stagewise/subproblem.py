"""One step: the minimum of a damped quadratic model of the cost, plus the barrier on its linearised rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicontrol.direct.stagewise import sweeps
from epicontrol.numerics.functions import Array

_MOST_NEWTON_STEPS = 8
_SETTLED = 0.3  # of what the steps so far have saved
_STIFFENING, _MOST_STIFFENINGS = 4.0, 30
_LENGTHS = 0.3 ** np.arange(6)
_SUFFICIENT = 1e-2  # Armijo's share of the expected saving
_NEAREST = 0.01  # the share of its distance from a bound that a choice keeps, and of its size a multiplier
_UNLIMITED = np.array([-np.inf, np.inf])[:, None, None]
_HELD = 1e30  # the curvature that holds a fixed unknown
_ROUNDING = 1e-14  # of the cost


class Barrier(NamedTuple):
    """A smooth cost for rows that should not be negative: the least -μ log s + (s - row)² / 2ρ over s.

    `weight` is μ. `give` is ρ: the row is broken by that times its multiplier. For a bound it is zero.
    """

    weight: Array
    give: Array

    def slacks(self, rows: Array) -> Array:
        root = np.sqrt(rows**2 + 4 * self.give * self.weight)
        return np.where(rows > 0, (rows + root) / 2, 2 * self.give * self.weight / (root - rows))

    def cost(self, slacks: Array) -> float:
        return float((self.give * (self.weight / slacks) ** 2 / 2 - self.weight * np.log(slacks)).sum())


class Model(NamedTuple):
    """The problem near a course, in the change of each ξ. All but `transitions` has a last row for the end.

    gradient, hessian : of the cost and of the Lagrangian.
    metric : the square of the length of a change, as a quadratic.
    seeding : the slopes of the first y in the free constants, which lie at `constants` in ξ.
    room : shape (2, stages + 1, ξ). The least and the most change. That of the constants is in the last row.
    """

    gradient: Array
    hessian: Array
    metric: Array
    rows: Array
    row_slopes: Array
    transitions: Array
    seeding: Array
    constants: slice
    room: Array


class Step(NamedTuple):
    """`gains` give `change`, and say how to answer a departure from it. `damping` is what was needed."""

    change: Array
    gains: Array
    multipliers: Array
    saving: float
    damping: float


class _Trial(NamedTuple):
    change: Array
    gradient: Array
    slacks: Array
    cost: float


class _Direction(NamedTuple):
    constants: Array
    gains: Array
    saving: float


def best_step(model: Model, barrier: Barrier, multipliers: Array, damping: float) -> Step | None:
    """A few primal-dual Newton steps, so that the step sees the constraints that it will run into.

    The damping is raised until the model is convex. None if no damping does that.
    """

    def trial(change: Array) -> _Trial:
        pull = sweeps.times(damped, change)
        slacks = barrier.slacks(model.rows + sweeps.times(model.row_slopes, change))
        cost = float(((model.gradient + pull / 2) * change).sum()) + barrier.cost(slacks)
        return _Trial(change, model.gradient + pull, slacks, cost)

    damped = model.hessian + damping * model.metric
    best = origin = trial(np.zeros_like(model.gradient))
    for _ in range(_MOST_NEWTON_STEPS):
        for _ in range(_MOST_STIFFENINGS):
            pressures, firmness = (
                barrier.weight / best.slacks,
                multipliers / (best.slacks + barrier.give * multipliers),
            )
            gradient = best.gradient - sweeps.times(model.row_slopes.mT, pressures)
            if direction := _newton_direction(model, gradient, damped, firmness):
                break
            damping *= _STIFFENING
            damped = model.hessian + damping * model.metric
            best = min(origin, trial(best.change), key=lambda each: each.cost)
        else:
            return None
        room = (1 - _NEAREST) * (model.room - best.change)
        for length in _LENGTHS:
            further = trial(best.change + _change(model, direction, room, length))
            if best.cost - further.cost + _ROUNDING > _SUFFICIENT * length * direction.saving:
                best = further
                break
        # The multipliers follow the whole step, whatever the bounds, and so learn of one that is in the way.
        whole = _change(model, direction, room + _UNLIMITED, 1.0)
        least = _NEAREST * np.minimum(multipliers, barrier.weight / best.slacks)
        multipliers = np.maximum(pressures - firmness * sweeps.times(model.row_slopes, whole), least)
        if length == 1 and direction.saving < _SETTLED * (origin.cost - best.cost) + _ROUNDING:
            break
    assert direction is not None
    gains, change = direction.gains.copy(), best.change[:-1]
    gains[..., 0] = change[:, -gains.shape[1] :] - sweeps.times(gains[..., 1:], change)
    return Step(best.change, gains, multipliers, origin.cost - best.cost, damping)


def _newton_direction(model: Model, gradient: Array, hessian: Array, firmness: Array) -> _Direction | None:
    """None if the model is not convex."""
    count, size = gradient.shape
    quadratics, diagonal = np.zeros((count, 1 + size, 1 + size)), np.arange(1, 1 + size)
    of_rows = model.row_slopes.mT @ (firmness[..., None] * model.row_slopes)
    np.add(hessian, of_rows, out=quadratics[:, 1:, 1:])
    quadratics[:, diagonal, diagonal] += _HELD * (model.room[0] == model.room[1])
    quadratics[:, 0, 1:] = quadratics[:, 1:, 0] = gradient
    law = sweeps.backward(quadratics, model.transitions)
    if law is None or not np.isfinite(law.cost_to_go).all():
        return None
    slope, curvature = (
        law.cost_to_go[0, 1:] @ model.seeding,
        model.seeding.T @ law.cost_to_go[1:, 1:] @ model.seeding,
    )
    try:
        np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:
        return None
    constants = -np.linalg.solve(curvature, slope)
    return _Direction(constants, law.gains, -(law.cost_to_go[0, 0] + slope @ constants) / 2)


def _change(model: Model, direction: _Direction, room: Array, length: float) -> Array:
    constants = np.clip(length * direction.constants, *room[:, -1, model.constants])
    return sweeps.forward(model.seeding @ constants, direction.gains, model.transitions, room, length)
