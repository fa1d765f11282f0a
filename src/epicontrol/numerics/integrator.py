"""Adaptive integration of an ODE that is driven by piecewise polynomials."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.numerics.functions import Array, call, split
from epicontrol.numerics.piecewise import Piecewise, insets
from epicontrol.numerics.stepper import Stepper

EXPLICIT, STIFF, MULTISTEP = "erk", "rosenbrock", "cvodes"
# An explicit method that needs more steps than this between two outputs is held back by stiffness.
_MOST_STEPS = {EXPLICIT: 150, STIFF: 20_000, MULTISTEP: 20_000}
# More steps than this, grown as the tolerance asks, mean that the solution is running into a singularity.
_STEPS_AT_UNIT_TOLERANCE = 50
_VALUES_AT_ONCE = 500_000  # a call into CasADi cannot be stopped, so a longer one is split
# A `Stepper` holds six copies of the right-hand side, which pays up to about this size.
_MOST_STEPPED, _MOST_STEPPED_OPERATIONS = 50, 3000
_LEAST_DEGREE = 6  # signals are padded to the default mesh's controls, so that one stepper serves a solve

_add, _subtract, _times = (partial(ca.SX.binary, op) for op in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL))

RightHandSide = Callable[[ca.SX, ca.SX, ca.SX, ca.SX], ca.SX]


class IntegrationError(Exception):
    """The solution of the ODE ran away, became NaN, or could not be followed."""


class Flow:
    """y' = rhs(t, y, signal(t), data), for a piecewise polynomial signal.

    The integrator runs in the mesh coordinate, in which interval k is [k, k + 1], and restarts at each
    break. So it never steps across a jump of the signal, and serves every mesh with as many intervals.
    Time stays an instant inside each interval, so a right-hand side may jump at a break too.
    """

    def __init__(self, rhs: RightHandSide, size: int, signals: int, data: int) -> None:
        self._rhs, self._size, self._signals, self._data = rhs, size, signals, data
        self._daes: dict[int, ca.Function] = {}
        self._steppers: dict[int, Stepper | None] = {}
        self._integrators: dict[tuple[object, ...], ca.Function] = {}

    def run(
        self,
        start: Array,
        signal: Piecewise,
        data: Array,
        fractions: Array,
        scale: Array,
        tolerance: float,
        method: str,
        backward: bool = False,
    ) -> Array:
        """The solution at `fractions` of each interval: shape (intervals, fractions, size).

        `fractions` run from 0 to 1 and, for a backward run, are symmetric. `scale` is the size below
        which the error in each component is held absolute instead of relative.
        """
        count = len(signal.widths)
        # CVODES would carry its history across a break, and fail there.
        if count > 1 and (method == MULTISTEP or count * len(fractions) * self._size > _VALUES_AT_ONCE):
            halves, found = [signal.between(0, count // 2), signal.between(count // 2, count)], []
            for part in reversed(halves) if backward else halves:
                found.append(self.run(start, part, data, fractions, scale, tolerance, method, backward))
                start = found[-1][0, 0] if backward else found[-1][-1, -1]
            return np.concatenate(found[::-1] if backward else found)
        half, powers = signal.widths / 2, signal.powers()
        middle, reach = signal.breaks[:-1] + half, half - insets(signal.breaks)
        if backward:
            middle, half, reach = middle[::-1], -half[::-1], -reach[::-1]
            powers = powers[::-1] * (-1.0) ** np.arange(signal.degree + 1)[:, None]
        degree = self._stepped_degree(signal.degree)
        stepper = self._stepper(degree) if method == EXPLICIT else None
        degree = degree if stepper else signal.degree
        pieces = np.zeros((count, 4 + (degree + 1) * self._signals))
        pieces[:, 1], pieces[:, 2], pieces[:, 3] = middle, half, reach
        pieces[:, 4 : 4 + powers[0].size] = powers.reshape(count, -1)
        outputs = fractions[1:].tolist()
        if stepper:
            pieces[:, 0] = 2 * half
            limits = tolerance, _first_step(tolerance), _most_steps(method, tolerance)
            inner = stepper.run(start, scale, data, pieces, outputs, *limits)
        else:
            pieces[:, 0] = np.arange(count)
            pieces = pieces.repeat(len(outputs), axis=0) if method == MULTISTEP else pieces
            integrator = self._integrator(count, degree, tuple(outputs), tolerance, method)
            scaled = _integrated(integrator, {"x0": start / scale, "p": np.append(data, scale), "u": pieces})
            inner = None if scaled is None else scaled.reshape(-1, self._size) * scale
        if inner is None or not np.isfinite(inner).all():
            raise IntegrationError
        inner = inner.reshape(count, len(outputs), self._size)
        values = np.empty((count, len(fractions), self._size))
        values[0, 0], values[1:, 0], values[:, 1:] = start, inner[:-1, -1], inner
        return values[::-1, ::-1] if backward else values

    def expression(
        self,
        start: ca.MX,
        breaks: Array,
        stretch: ca.MX,
        powers: ca.MX,
        data: ca.MX,
        fractions: Array,
        scale: Array,
        tolerance: float,
    ) -> ca.MX:
        """A stiff `run` as an expression that CasADi can differentiate, on the breaks `stretch * breaks`.

        `powers` has a column for each interval. The result has one for each of `fractions` but 0 in each.
        """
        count, half = len(breaks) - 1, np.diff(breaks) / 2
        times = ca.DM(np.array([breaks[:-1] + half, half, half - insets(breaks)]))
        pieces = ca.vertcat(ca.DM(np.arange(count)).T, stretch * times, powers)
        degree = powers.size1() // self._signals - 1 if self._signals else 0
        integrator = self._integrator(count, degree, tuple(fractions[1:]), tolerance, STIFF)
        scaled = integrator(x0=start / scale, p=ca.vertcat(data, scale), u=pieces)["xf"]
        return ca.diag(ca.DM(scale)) @ scaled

    def _integrator(
        self, count: int, degree: int, fractions: tuple[float, ...], tolerance: float, method: str
    ) -> ca.Function:
        key = (count, degree, fractions, tolerance, method)
        if key not in self._integrators:
            if len(self._integrators) > 24:
                self._integrators.clear()
            options: dict[str, Any] = {
                "abstol": tolerance,
                "reltol": tolerance,
                "max_num_steps": _most_steps(method, tolerance),
            }
            options |= {"show_eval_warnings": False}
            if method == MULTISTEP:
                options |= {"disable_internal_warnings": True}
            else:
                options |= {"control_group_size": [len(fractions)] * count}
            if method == EXPLICIT:
                # Its own estimate starts every interval with steps that are far too short.
                options |= {"step0": _first_step(tolerance)}
            grid = (np.arange(count)[:, None] + np.array(fractions)).ravel().tolist()
            self._integrators[key] = ca.integrator("flow", method, self._dae(degree), 0.0, grid, options)
        return self._integrators[key]

    def _stepped_degree(self, degree: int) -> int:
        """Padding a signal to the degree of a stepper that exists costs less than building another."""
        return min((known for known in self._steppers if known >= degree), default=max(degree, _LEAST_DEGREE))

    def _stepper(self, degree: int) -> Stepper | None:
        """None if the model is so large that CasADi's own integrator does as well."""
        if degree not in self._steppers and self._size <= _MOST_STEPPED:
            symbols = self._symbols(degree)
            function = ca.Function("rate", symbols, [self._rate(*symbols, degree=degree)])
            is_small = function.n_instructions() <= _MOST_STEPPED_OPERATIONS
            self._steppers[degree] = Stepper(function) if is_small else None
        return self._steppers.get(degree)

    def _dae(self, degree: int) -> ca.Function:
        """For CasADi's integrators: in the mesh coordinate, and for y over its scale."""
        if degree not in self._daes:
            (coordinate, y, data, piece), scale = self._symbols(degree), ca.SX.sym("scale", self._size)
            rate = self._rate(_subtract(coordinate, piece[0]), _times(y, scale), data, piece, degree=degree)
            rate = ca.SX.binary(ca.OP_DIV, _times(rate, _add(piece[2], piece[2])), scale)
            parts = dict.fromkeys(ca.dyn_in() + ca.dyn_out(), ca.SX(0, 1))
            parts |= {"t": coordinate, "x": y, "p": ca.vertcat(data, scale), "u": piece, "ode": rate}
            self._daes[degree] = ca.Function("dae", parts, ca.dyn_in(), ca.dyn_out())
        return self._daes[degree]

    def _symbols(self, degree: int) -> list[ca.SX]:
        sizes = {"place": 1, "y": self._size, "data": self._data, "piece": 4 + self._signals * (degree + 1)}
        return [ca.SX.sym(name, size) for name, size in sizes.items()]

    def _rate(self, place: ca.SX, y: ca.SX, data: ca.SX, piece: ca.SX, *, degree: int) -> ca.SX:
        """y' at a `place` from 0 to 1 in an interval.

        A piece is the interval's width for a `Stepper`, and else its number; then its middle, half its width,
        how far time reaches from the middle, and the signal's coefficients.
        """
        _, *powers = split(piece, 4, *[self._signals] * (degree + 1))
        s = _subtract(_add(place, place), ca.SX(1))
        signal = reduce(lambda total, power: _add(_times(total, s), power), reversed(powers))  # Horner
        rate = self._rhs(_add(piece[1], _times(piece[3], s)), y, signal, data)
        return rate if rate.is_dense() else ca.densify(rate)


def _first_step(tolerance: float) -> float:
    return float(min(1.0, 10 * tolerance**0.2))


def _most_steps(method: str, tolerance: float) -> int:
    return int(min(_MOST_STEPS[method], round(_STEPS_AT_UNIT_TOLERANCE * tolerance**-0.25)))


def _integrated(integrator: ca.Function, given: dict[str, Array]) -> Array | None:
    try:
        return call(integrator, [given.get(name) for name in integrator.name_in()])[0][0]
    except RuntimeError:
        return None
