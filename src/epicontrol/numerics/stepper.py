"""A Runge-Kutta pair of order 5(4), with one step in CasADi and the choice of steps in Python.

CasADi's own integrators spend some 3 µs on book-keeping at each evaluation of the right-hand side, which is
several times what a small model takes. The coefficients are those of Tsitouras (2011).
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.base.deadline import check_deadline
from epicontrol.numerics.functions import Array, bound

_PLACES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
# The last stage is at the step's result.
_STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERROR = (
    -0.00178001105222577714,
    -0.0008164344596567469,
    0.007880878010261995,
    -0.1447110071732629,
    0.5823571654525552,
    -0.45808210592918697,
    1 / 66,
)
# Each stage's weight inside a step, by the powers 1 to 4 of the share of the step that has passed.
_DENSE = np.array(
    [
        [1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.0, 0.1317, -0.2234, 0.1017],
        [0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
        [0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
        [0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
        [0.0, 1.5, -4.0, 2.5],
    ]
)
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 5.0  # on the change from one step's length to the next
_SHORTEST = 1e-15  # of an interval; a shorter step would be lost in rounding


class _Inputs(NamedTuple):
    """What a step reads. The first four are the arguments of the rate, and `slope` is its value."""

    place: Array
    y: Array
    data: Array
    piece: Array
    step: Array
    slope: Array
    scale: Array


class Stepper:
    """Integrates y' = rate(place, y, data, piece) over intervals that each run from place 0 to 1.

    The slope is by the time, and a piece starts with its interval's length in time.
    """

    def __init__(self, rate: ca.Function) -> None:
        self._inputs = _Inputs(*(np.zeros(rate.nnz_in(index)) for index in (0, 1, 2, 3, 0, 1, 1)))
        size = len(self._inputs.y)
        self._error, self._slope, self._result = np.zeros(1), np.zeros(size), np.zeros(8 * size)
        self._step = bound(_one_step(rate), self._inputs, [self._error, self._slope, self._result])
        self._first_slope = bound(rate, self._inputs[:4], [self._inputs.slope])

    def run(
        self,
        start: Array,
        scale: Array,
        data: Array,
        pieces: Array,
        fractions: Sequence[float],
        tolerance: float,
        first_step: float,
        most_steps: int,
    ) -> Array | None:
        """y at the `fractions` of each interval, which end with 1: shape (intervals * fractions, size).

        `pieces` has a row for each interval. `tolerance` is absolute below `scale` and relative above. The
        result is None if there are more than `most_steps` from one fraction to the next.
        """
        size, inputs = len(start), self._inputs
        inputs.y[:], inputs.scale[:], inputs.data[:] = start, scale, data
        # An item of a memoryview is read and written several times as fast as one of an array.
        views: list[Any] = [array.data for array in (inputs.place, inputs.step, inputs.y, inputs.slope)]
        place_in, step_in, y, slope = views
        error_out, last_slope = self._error.data, self._slope.data
        result, reached = self._result.data, self._result[:size].data
        (_, run), (_, find_slope) = self._step, self._first_slope
        allowed, wanted = size * tolerance**2, first_step
        # Only the steps that pass a fraction are kept, each with how many it passes.
        steps, passed, ends, lengths = list[bytes](), list[int](), list[float](), list[float]()
        for piece in pieces:
            check_deadline()
            inputs.piece[:] = piece
            place_in[0] = place = 0.0
            find_slope()
            tries = done = 0
            while place < 1:
                if (tries := tries + 1) > most_steps:
                    return None
                remaining = math.ceil((1 - place) / wanted)  # equal steps leave no sliver at the end
                place_in[0] = place
                step_in[0] = step = (1 - place) / remaining
                run()
                squared = error_out[0] / allowed
                if squared <= 1:
                    place = 1.0 if remaining == 1 else place + step
                    y[:], slope[:] = reached, last_slope
                    if place >= fractions[done]:
                        earlier, done, tries = done, bisect_right(fractions, place), 0
                        steps.append(result.tobytes())
                        passed.append(done - earlier)
                        ends.append(place)
                        lengths.append(step)
                factor = _SAFETY * (squared + 1e-100) ** -0.1
                wanted = step * (min(factor, _MOST_FACTOR) if factor > _LEAST_FACTOR else _LEAST_FACTOR)
                if wanted < _SHORTEST:
                    return None
        taken = np.frombuffer(b"".join(steps)).reshape(len(steps), -1, size)
        if len(fractions) == 1:
            return taken[:, 0]
        last, length = np.array([ends, lengths]).repeat(passed, axis=1)
        shares = 1 - (last.reshape(len(pieces), -1) - fractions).ravel() / length
        return _interpolated(taken.repeat(passed, axis=0), shares)


def _interpolated(steps: Array, shares: Array) -> Array:
    """y at a share of each step. Counting back from the step's end makes a share of 1 exact."""
    weights = (np.multiply.accumulate(shares[:, None].repeat(4, axis=1), axis=1) - 1) @ _DENSE.T
    return np.asarray(steps[:, 0] + (weights[:, None] @ steps[:, 1:])[:, 0])


def _one_step(rate: ca.Function) -> ca.Function:
    """From `_Inputs` to the sum of the squared errors, the new slope, and (new y, 7 increments)."""
    place, y, data, piece = rate.sx_in()
    step, first, scale = ca.SX.sym("step"), ca.SX.sym("slope", y.numel()), ca.SX.sym("scale", y.numel())
    # `binary` takes an eighth of the time of an operator, which first tries each type that CasADi has.
    add, times = partial(ca.SX.binary, ca.OP_ADD), partial(ca.SX.binary, ca.OP_MUL)

    def combined(weights: Sequence[float], terms: Sequence[ca.SX]) -> ca.SX:
        return reduce(add, (times(ca.SX(weight), term) for weight, term in zip(weights, terms)))

    duration = times(step, piece[0])
    increments = [times(duration, first)]
    for share, weights in zip(_PLACES, _STAGES):
        new = add(y, combined(weights, increments))
        (slope,) = rate.call([add(place, times(ca.SX(share), step)), new, data, piece])
        increments.append(times(duration, slope))
    magnitude = ca.SX.binary(ca.OP_FMAX, ca.SX.unary(ca.OP_FABS, y), ca.SX.unary(ca.OP_FABS, new))
    errors = ca.SX.binary(ca.OP_DIV, combined(_ERROR, increments), add(scale, magnitude))
    outputs = [ca.sumsqr(errors), slope, ca.vcat([new, *increments])]
    return ca.Function("step", [place, y, data, piece, step, first, scale], outputs)
