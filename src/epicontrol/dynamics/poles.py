"""Whether a trajectory passes through a pole of the equations, or a zero at which they stop a state.

A term such as x/(x + 1e-9) is about 1 on both sides of its pole, and x²/(x² + 1e-12) on both sides of its
zero. An integrator steps over either unawares, and goes on along a false solution.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epicontrol.model.equations import Equations
from epicontrol.model.settings import Numbers
from epicontrol.numerics.functions import Array, Pointwise, column, peak
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import Piecewise, flat, times_inside

GUARD_ADVICE = "If that is a guard such as x/(x + 1e-9), make its constant larger"
_QUOTIENTS = frozenset({ca.OP_DIV, ca.OP_INV})
_BISECTIONS = 200  # near zero, floating point has that many halvings to spare
# By the integrator's error, a denominator that dies away may be this share of its size below zero.
_NOISE = 1e-6
_STANDSTILL = 1e-9  # of the rate on either side of zero
_BLOW_UP = 1e4  # times a rate's largest value at the samples. At a removable singularity it stays bounded


class PoleError(IntegrationError):
    """`elapsed` is the time since the start at which it happens, and `what` says what does."""

    def __init__(self, elapsed: float, what: str) -> None:
        super().__init__()
        self.elapsed, self.what = elapsed, what

    def cause(self, start: float) -> str:
        return f"at t = {start + self.elapsed:.4g} {self.what}. {GUARD_ADVICE}"


def refuse_poles(e: Equations, numbers: Numbers, control: Piecewise, fractions: Array, x: Array) -> None:
    """Raises `PoleError`. The states `x` are at these `fractions` of each interval, its ends among them."""
    t, u = times_inside(control.breaks, fractions).reshape(-1, 1), flat(control.at(fractions))
    primal = t, flat(x), np.clip(u, numbers.lower, numbers.upper), numbers.parameters
    refuse_poles_between(e, primal, len(fractions))


def refuse_poles_between(e: Equations, primal: Sequence[Array], in_each: int) -> None:
    """The same between any points (t, x, u, p), of which there are so many `in_each` interval."""
    _refuse_vanishing_denominators(e, primal, in_each)
    _refuse_impassable_zeros(e, primal, in_each)


def _has_both_signs(values: Array) -> Array:
    finite = np.where(np.isfinite(values), values, 0.0)
    return np.asarray(np.minimum(finite.max(axis=0), -finite.min(axis=0)) > _NOISE * peak(finite))


def _refuse_impassable_zeros(e: Equations, primal: Sequence[Array], in_each: int) -> None:
    """A state has changed its sign, and on both sides its rate points that way, but at zero it does not."""
    t, x, u, p = primal
    is_positive = x > 0
    first, state = np.nonzero((is_positive[1:] != is_positive[:-1]) & _has_both_signs(x))
    if not len(first):
        return
    before, after, crossings = x[first, state], x[first + 1, state], np.arange(len(first))

    def onward(rows: Array, value: Array | float) -> Array:
        """The state's rate in the direction of its change, were it at `value` and all else as in `rows`."""
        moved = x[rows]
        moved[crossings, state] = value
        rates = e.along(t[rows], moved, u[rows], p[rows] if p.ndim == 2 else p).dynamics
        return np.asarray(rates[crossings, state] * np.sign(after - before))

    # An event may carry a state across zero at a break.
    stopped = ((first + 1) % in_each > 0) | (np.abs(after - before) <= _NOISE * peak(x)[state])
    for rows in (first, first + 1):
        beside = np.minimum(onward(rows, before), onward(rows, after))
        stopped &= (beside > 0) & (onward(rows, 0.0) <= _STANDSTILL * beside)
    if stopped.any():
        earliest = int(stopped.argmax())
        name = e.state_names[state[earliest]]
        raise PoleError(t[first[earliest]].item(), f"{name} steps over zero, where its equation stops it")


def _refuse_vanishing_denominators(e: Equations, primal: Sequence[Array], in_each: int) -> None:
    if not e.operations & _QUOTIENTS:
        return
    denominators = e.built("denominators", lambda: _denominators(e))
    if denominators is None:
        return
    values = denominators.single(*primal)
    is_positive = values > 0
    first, which = np.nonzero((is_positive[1:] != is_positive[:-1]) & _has_both_signs(values))
    if not len(first):
        return
    # The points are bisected, and not the times, since a state near zero has far more digits than its time.
    parts = [np.broadcast_to(part, (len(values), part.shape[-1])) for part in primal]
    points, edges = np.hstack(parts), np.cumsum([part.shape[1] for part in parts[:-1]])
    before, after = points[first], points[first + 1]
    # What jumps at a break does not pass through the values in between.
    jumps = ((first + 1) % in_each == 0)[:, None] & (np.abs(after - before) > _NOISE * peak(points))
    after = np.where(jumps, before, after)
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        there = denominators.single(*np.split(middle, edges, axis=1))[np.arange(len(which)), which]
        is_before = (((there > 0) == is_positive[first, which]) & (there != 0))[:, None]
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    usual, near = (np.hstack(e.along(*np.split(each, edges, axis=1))[:3]) for each in (points, before))
    blown = (np.abs(near) > _BLOW_UP * peak(np.where(np.isfinite(usual), usual, 0.0))).any(axis=1)
    if blown.any():
        what = "the states pass through a pole of the equations, where a denominator is zero"
        raise PoleError(float(before[blown, 0].min()), what)


def _denominators(e: Equations) -> Pointwise | None:
    """Those of the rates' denominators that are not constant, if there are any."""
    inputs = [e.t, e.x, e.u, e.p]
    rates = ca.Function("rates", inputs, [e.dynamics, e.running, e.integrands])
    nodes = rates.instructions_sx()
    quotients = (nodes[k] for k in range(rates.n_instructions()) if rates.instruction_id(k) in _QUOTIENTS)
    found = [node.dep(node.n_dep() - 1) for node in quotients]
    found = [denominator for denominator in found if not denominator.is_constant()]
    return Pointwise(inputs, [column(found)]) if found else None
