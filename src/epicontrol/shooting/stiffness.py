"""The curvature that the penalty on the constraints adds: a few directions, each very stiff.

It can be 1e5 times the cost's own. A quasi-Newton method would have to learn it anew on every face, and would
shorten all its steps for it. So it is taken from the constraints' gradients, as Gauss and Newton do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicontrol.numerics.functions import Array, distinct
from epicontrol.shooting.admissible import Admissible, Projection
from epicontrol.shooting.gradient import Evaluation, ReducedProblem

_MOST_OF_ONE, _MOST_GROUPS = 6, 24  # of one constraint's rows, and in all. Each group costs a gradient
_NO_PENALTY = 1e-9  # so that the multipliers alone count
_MOST_STEPS, _MOST_SHORTENINGS = 8, 6
_SETTLED = 1e-3  # of what the steps so far have gained


class Stiffness(NamedTuple):
    """The rows that press, in groups of neighbours.

    members : shape (groups, rows). Each row's weight in its group.
    slopes : shape (groups, unknowns). The gradient of each group's mean.
    firmness : shape (groups,). The penalty's curvature in that mean.
    """

    members: Array
    slopes: Array
    firmness: Array

    @classmethod
    def at(
        cls, reduced: ReducedProblem, unknowns: Array, multipliers: Array, penalty: Array, owners: Array
    ) -> Stiffness:
        """`penalty` is that of each row, and `owners` says which constraint it belongs to."""
        pressing, groups = np.flatnonzero(multipliers), []
        constraints = distinct(owners[pressing])
        for constraint in constraints if len(constraints) <= _MOST_GROUPS else ():
            rows = pressing[owners[pressing] == constraint]
            groups += np.array_split(rows, min(len(rows), _MOST_OF_ONE, _MOST_GROUPS // len(constraints)))
        members, slopes = np.zeros((len(groups), len(multipliers))), np.zeros((len(groups), len(unknowns)))
        slight = np.full(len(multipliers), _NO_PENALTY)
        of_cost = reduced.evaluate(unknowns, 0 * multipliers, slight).gradient if groups else 0.0
        for member, slope, rows in zip(members, slopes, groups):
            # The gradient is linear in the multipliers.
            member[rows], side = reduced.weights[rows], np.sign(multipliers[rows].sum())
            pressed = reduced.evaluate(unknowns, side * (member > 0) / member.sum(), slight)
            slope[:] = side * (pressed.gradient - of_cost)
        return cls(members, slopes, members @ penalty)

    def pull(self, found: Evaluation) -> Array:
        """These rows' part in the gradient."""
        return np.asarray(self.members @ found.multipliers @ self.slopes)

    def factor(self, found: Evaluation) -> Array:
        """S, such that SᵀS is the curvature of the groups that press at `found`."""
        pressing = self.members @ found.multipliers != 0
        return np.asarray(np.sqrt(self.firmness[pressing, None]) * self.slopes[pressing])


def nearest(
    admissible: Admissible, target: Array, weights: Array, factor: Array, anchor: Array
) -> Projection:
    """The admissible x with the least |x - target|², by `weights`, plus |factor (x - anchor)|².

    It is Newton's method on the dual problem, which has one unknown for each row of `factor`.
    """

    def trial(prices: Array) -> tuple[float, Array, Projection]:
        found = admissible.project(target - prices @ factor / weights, weights)
        stretch = factor @ (found.unknowns - anchor)
        value = weights @ (found.unknowns - target) ** 2 / 2 + prices @ (stretch - prices / 2)
        return float(value), stretch - prices, found

    prices = np.zeros(len(factor))
    value, slope, best = trial(prices)
    first = value
    for _ in range(_MOST_STEPS if len(factor) else 0):
        along = np.array([admissible.along_face(row / weights, best, weights) for row in factor])
        step = np.linalg.solve(np.eye(len(factor)) + factor @ along.T, slope)
        if slope @ step <= _SETTLED * (value - first):
            break
        for _ in range(_MOST_SHORTENINGS):
            if (further := trial(prices + step))[0] > value:
                break
            step /= 4
        else:
            break
        prices, (value, slope, best) = prices + step, further
    return best
