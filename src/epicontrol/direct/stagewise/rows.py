"""The bounds and the constraints on one mesh, as *rows*: scaled quantities that must not be negative.

Whatever there is for each row has shape (stages + 1, rows, ...). A stage has the rows of its bounds, and then
those of the path constraints at its points. The last place is for the bounds of the free constants, and for
the final and the integral constraints. Idle rows fill the gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.stagewise.stages import Course, Slopes, Stages
from epicontrol.direct.stagewise.subproblem import Barrier
from epicontrol.dynamics.breakpoints import scheduled_breaks
from epicontrol.model.settings import END
from epicontrol.numerics.functions import Array

# Shares of the accuracy sought: the gap that the barrier leaves, and what the broken constraints are worth.
_BARRIER_SHARE, _GIVE_SHARE = 0.3, 0.2
_MOST_GIVE = 3.0  # times the accuracy; the certificate allows a constraint ten
# The rest were found by trial, on fed-batch reactors and on epidemics under caps.
_PATH_WEIGHT = 0.3  # a state such as a substrate may stay near its bound without pressing on it
_LEAST_PRICE = 0.05  # a constraint is made as firm as if its multiplier were this large
_SPILL = 0.3  # and each interval as if it had this share of its neighbours' multipliers, and of the mean
_POINT_MASS = 0.5  # of its interval's multipliers
_IDLE = 1e-30  # the weight of an idle row


class Goal(NamedTuple):
    """How accurately one mesh is to be solved.

    softness : a further weight of the barrier, while the accuracy is still rough. It lets an arc on a cap
        grow as one smooth control. Without it the arc grows pulse by pulse, and each pulse is a saddle.
    """

    accuracy: float
    softness: float


class Pressures(NamedTuple):
    """The rows' multipliers, as weights in the Lagrangian.

    unknowns : of each ξ. path : of the path constraints' excess at each point.
    ends : of the end function's outputs. final : of the excess of the final and the integral constraints.
    """

    unknowns: Array
    path: Array
    ends: Array
    final: Array


def point_masses(masses: Array) -> Array:
    """Those `masses` that outweigh the rest of their interval. Shape (intervals, points, constraints)."""
    return np.where(np.abs(masses) > _POINT_MASS * np.abs(masses).sum(axis=1, keepdims=True), masses, 0.0)


class Rows:
    """The rows on the mesh of `guess`.

    masses : the path multipliers of the guess, as in `Iterate.masses`.
    factor : turns the user's cost into the one that is minimised.
    lower, upper : the bounds of each ξ.
    """

    def __init__(self, stages: Stages, guess: Iterate, masses: Array, factor: float) -> None:
        self._stages, self._guess = stages, guess
        self.lower, self.upper = bounds = _bounds(stages, guess)
        self._bounded = np.flatnonzero(np.isfinite(bounds).any(axis=(0, 1)))
        self._is_bound = np.hstack(
            list((np.isfinite(bounds) & (self.lower < self.upper))[..., self._bounded])
        )
        picked = np.eye(stages.size)[self._bounded]
        self._bound_slopes = np.vstack([picked, -picked])
        self._path_sides, self._end_sides = _sides(guess, "path"), _sides(guess, "final", "integral")
        # The excess of an integral constraint is what was spent, less the budget.
        finals, budgets = (len(guess.equations.of_kind(kind)) for kind in ("final", "integral"))
        outputs = np.eye(1 + finals + budgets + len(stages.moving_initial))[1 : 1 + finals + budgets]
        self._end_by_outputs = (self._end_sides * np.repeat([1, -1], [finals, budgets])) @ outputs
        self._end_by_unknowns = self._end_sides[:, finals:] @ np.eye(stages.size)[stages.spent]
        at_end = np.append(guess.multipliers.final, guess.multipliers.integral)
        self._known_path, self._known_end = (
            np.maximum(-factor * known @ np.linalg.pinv(sides), 0.0)
            for known, sides in (
                (guess.mesh.by_interval(masses), self._path_sides),
                (at_end, self._end_sides),
            )
        )

    def values(self, course: Course) -> Array:
        s, unknowns = self._stages, course.unknowns
        bounds = np.hstack(
            [(unknowns - self.lower)[:, self._bounded], (self.upper - unknowns)[:, self._bounded]]
        )
        end = self._end_by_outputs @ s.ends.value(unknowns[-1, s.end_inputs])
        end += self._end_by_unknowns @ unknowns[-1]
        return self._stacked(bounds, course.outputs[..., s.path] @ self._path_sides.T, end, idle=1.0)

    def slopes(self, course: Course, slopes: Slopes) -> Array:
        s, end = self._stages, self._end_by_unknowns.copy()
        end[:, s.end_inputs] += self._end_by_outputs @ s.ends.jacobian(course.unknowns[-1, s.end_inputs])
        path = self._path_sides @ slopes.outputs[:, :, s.path] @ slopes.inputs
        return self._stacked(self._bound_slopes, path, end)

    def pressures(self, multipliers: Array) -> Pressures:
        of_bounds, others = np.split(-multipliers, [len(self._bound_slopes)], axis=1)
        shape = self._known_path.shape
        path, end = others[:-1, : shape[1] * shape[2]].reshape(shape), others[-1, : len(self._end_sides)]
        unknowns = (of_bounds * self._is_bound) @ self._bound_slopes
        unknowns[-1] += end @ self._end_by_unknowns
        return Pressures(unknowns, path @ self._path_sides, end @ self._end_by_outputs, end @ self._end_sides)

    def barrier(self, goal: Goal) -> Barrier:
        """Each constraint gives way by about the same wherever it presses.

        While that is more than it wiggles between the points, its multiplier is smooth.
        """
        accuracy, softness = goal
        mesh, path, end = self._guess.mesh, self._known_path, self._known_end
        shares = np.append(mesh.widths / mesh.breaks[-1], 1 / mesh.count)[:, None]
        weights = np.broadcast_to(self._stages.weights[:, None], path.shape)
        of_path = _PATH_WEIGHT * mesh.degree * shares[:-1, None] * weights
        weight = np.maximum(self._stacked(shares, of_path, np.full(len(end), 1 / mesh.count)), _IDLE)
        weight *= _BARRIER_SHARE * accuracy / weight.shape[1]
        weight += softness * self._stacked(
            shares / self._guess.equations.u.numel(), of_path, np.zeros(len(end))
        )
        if not self._guess.has_multipliers:
            return Barrier(
                weight, accuracy * self._stacked(0.0, 1 / (mesh.degree * weights), np.ones(len(end)))
            )
        own = path.sum(axis=1)
        beside, mean = np.pad(own, ((1, 1), (0, 0))), np.maximum(own.sum(axis=0), _LEAST_PRICE) / mesh.count
        prices = np.maximum(own, _SPILL * np.maximum(np.maximum(beside[2:], beside[:-2]), mean))
        prices = np.maximum(prices[:, None] * weights, point_masses(path))
        give = accuracy / max((own.sum() + end.sum()) / _GIVE_SHARE, 1 / _MOST_GIVE)
        return Barrier(weight, give * self._stacked(0.0, 1 / prices, 1 / np.maximum(end, _LEAST_PRICE)))

    def first_multipliers(self, course: Course, barrier: Barrier, accuracy: float) -> Array:
        """The guess's own, if it has any. On a new mesh the rows are too inexact to imply them."""
        rows = self.values(course)
        implied = barrier.weight / barrier.slacks(rows)
        known = self._stacked(0.0, self._known_path, self._known_end)
        known = np.maximum(known, barrier.weight / np.maximum(rows, accuracy))
        return np.where((barrier.give > 0) & self._guess.has_multipliers, known, implied)

    def _stacked(self, bounds: Array | float, path: Array, end: Array, idle: float = 0.0) -> Array:
        """One array for all rows. `path` has shape (stages, points, rows, ...)."""
        path = path.reshape(len(path), path.shape[1] * path.shape[2], *end.shape[1:])
        others = np.full((len(path) + 1, max(path.shape[1], len(end)), *end.shape[1:]), idle)
        others[:-1, : path.shape[1]], others[-1, : len(end)] = path, end
        is_bound = np.expand_dims(self._is_bound, tuple(range(2, others.ndim)))
        return np.concatenate([np.where(is_bound, bounds, idle), others], axis=1)


def _bounds(s: Stages, guess: Iterate) -> Array:
    """Shape (2, stages + 1, ξ). A break on the model's calendar is held there."""
    problem, numbers, ends = s.problem, guess.numbers, guess.mesh.breaks[1:]
    bounds = np.multiply.outer([-np.inf, np.inf], np.ones((len(ends) + 1, s.size)))
    bounds[:, :-1, s.coefficients] = np.tile([numbers.lower, numbers.upper], s.order + 1)[:, None]
    pinned = np.flatnonzero(np.isin(ends, scheduled_breaks(guess.equations, numbers)))
    bounds[:, pinned, s.end], bounds[:, -2, s.end] = ends[pinned], problem.range_of(END)
    ranges = np.reshape([problem.range_of(name) for name in problem.free_parameters], (-1, 2)).T
    unseen = np.array([name in s.unseen_constants for name in problem.free_parameters], dtype=bool)
    bounds[:, -1, s.constants] = np.where(unseen, guess.constants, ranges)
    return np.asarray(bounds)


def _sides(guess: Iterate, *kinds: str) -> Array:
    """The matrix from the excesses of these kinds of constraint to their rows. An equality has two."""
    lower, upper = np.hstack([guess.equations.allowed_excess(kind) for kind in kinds])
    scaled = np.diag(1 / np.concatenate([guess.constraint_sizes[kind] for kind in kinds]))
    return np.vstack([scaled[lower == 0], -scaled[upper == 0]])
