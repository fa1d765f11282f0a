"""Two-metric projection (Bertsekas 1982), with limited-memory BFGS along the face that a gradient step finds.

SciPy's L-BFGS-B knows only bounds. A shared limit would have to be a penalty there, which takes ten times the
gradients.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epicontrol.numerics.functions import Array
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.shooting.admissible import Admissible, Projection
from epicontrol.shooting.gradient import Evaluation
from epicontrol.shooting.stiffness import Stiffness, nearest

_ENOUGH_DECREASE = 1e-4  # Armijo's constant
_MOST_TRIALS = 12
_SHORTEST, _LONGEST = 0.1, 0.5  # of the last trial step
_ROUNDING = 1e-15


class Metric(NamedTuple):
    """The cost's curvature in each unknown, relative to the cost.

    typical : what the quasi-Newton method starts from.
    least : the least that it may be, for reckoning what a step could still save.
    """

    typical: Array
    least: Array


class Minimum(NamedTuple):
    """`prices` are as in `Projection`. `converged` says that a step would save no more than the goal."""

    unknowns: Array
    evaluation: Evaluation
    prices: Array
    evaluations: int
    converged: bool


class Pair(NamedTuple):
    """A step, the change in the gradient along it, and their product: the curvature that it met."""

    step: Array
    change: Array
    product: float
    length: float  # the inverse of that curvature, relative to the metric


def minimise(
    evaluate: Callable[[Array], Evaluation],
    admissible: Admissible,
    start: Array,
    metric: Metric,
    stiffness: Stiffness,
    goal: float,
    evaluations: int,
    pairs: deque[Pair],
) -> Minimum:
    """Go downhill until a step would save at most `goal`, or for about `evaluations` gradients.

    `pairs` is the method's memory. It is updated in place, and serves a similar function next time.
    """
    weights, length = metric.typical, pairs[-1].length if pairs else 1.0
    here = admissible.project(start, weights).unknowns
    found, used = evaluate(here), 1
    while True:
        saving, prices = _saving(admissible, here, found.gradient, metric.least)
        if saving <= goal or used >= evaluations:
            return Minimum(here, found, prices, used, saving <= goal)
        factor = stiffness.factor(found)
        shortened = np.sqrt(length) * factor
        face = nearest(admissible, here - length * found.gradient / weights, weights, shortened, here)
        direction = face.unknowns - here
        if pairs:
            direction -= admissible.along_face(direction, face, weights)
            gradient = found.gradient + factor @ direction @ factor
            direction -= _newton_step(admissible, face, gradient, factor, pairs, length, weights)
        there, reached, trials = _line_search(
            evaluate, admissible, here, found, direction, weights, shortened
        )
        used += trials
        if reached is None and not pairs:
            return Minimum(here, found, prices, used, False)
        if reached is None:
            pairs.clear()
            continue
        rise = reached.gradient - found.gradient - (stiffness.pull(reached) - stiffness.pull(found))
        changes = there - here, rise / weights
        step, change = (admissible.along_face(part, face, weights) for part in changes)
        product, size = step @ (weights * change), change @ (weights * change)
        if product > _ROUNDING * size:
            length = product / size
            pairs.append(Pair(step, change, product, length))
        elif trials == 1:  # no curvature was met
            length *= 4
        here, found = there, reached


def _saving(admissible: Admissible, here: Array, gradient: Array, curvature: Array) -> tuple[float, Array]:
    """What the best admissible step saves on a parabola with this `curvature`, and the limits' prices."""
    there, prices = admissible.project(here - gradient / curvature, curvature)
    step = there - here
    return float(-step @ (gradient + curvature * step / 2)), prices


def _newton_step(
    admissible: Admissible,
    face: Projection,
    gradient: Array,
    factor: Array,
    pairs: deque[Pair],
    length: float,
    weights: Array,
) -> Array:
    """Minus the step along `face`. The stiff curvature joins that of the `pairs` by Woodbury's identity."""

    def inverted(slope: Array) -> Array:
        along = admissible.along_face(slope / weights, face, weights)
        return admissible.along_face(_times_inverse(along, pairs, length, weights), face, weights)

    solved = np.array([inverted(slope) for slope in (gradient, *factor)])
    step, stiff = solved[0], solved[1:]
    return np.asarray(step - np.linalg.solve(np.eye(len(factor)) + factor @ stiff.T, factor @ step) @ stiff)


def _times_inverse(vector: Array, pairs: deque[Pair], length: float, weights: Array) -> Array:
    """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4), in the inner product of `weights`."""
    shares = []
    for step, change, product, _ in reversed(pairs):
        shares.append(step @ (weights * vector) / product)
        vector -= shares[-1] * change
    vector *= length
    for (step, change, product, _), share in zip(pairs, reversed(shares)):
        vector += (share - change @ (weights * vector) / product) * step
    return vector


def _line_search(
    evaluate: Callable[[Array], Evaluation],
    admissible: Admissible,
    here: Array,
    found: Evaluation,
    direction: Array,
    weights: Array,
    factor: Array,
) -> tuple[Array, Evaluation | None, int]:
    """Backtrack along the projected ray. Returns the point, its evaluation if it is lower, and the trials."""
    length, trials = 1.0, 0
    for _ in range(_MOST_TRIALS):
        target = here + length * direction
        there = nearest(admissible, target, weights, factor, target).unknowns
        expected, shorter = found.gradient @ (there - here), _SHORTEST
        if expected < 0:
            trials += 1
            try:
                reached = evaluate(there)
            except IntegrationError:
                length *= _SHORTEST
                continue
            rise = reached.value - found.value
            if rise <= _ENOUGH_DECREASE * expected:
                return there, reached, trials
            shorter = expected / (2 * (expected - rise))  # the minimum of the parabola
        length *= np.clip(shorter, _SHORTEST, _LONGEST)
    return here, None, max(trials, 1)
