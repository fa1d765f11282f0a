"""Whether a trajectory passes through a pole of the equations.

A term such as x/(x + 1e-9) is about 1 on both sides of its pole. An integrator steps over that unawares, and
goes on along a false solution.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from epicontrol.model.equations import Equations
from epicontrol.model.settings import Numbers
from epicontrol.numerics.functions import Array, Pointwise, column, peak
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import Piecewise, times_inside

GUARD_ADVICE = "If that is a guard such as x/(x + 1e-9), make its constant larger"
_BISECTIONS = 200  # near zero, floating point has that many halvings to spare
_NOISE = (
    1e-6  # a denominator that dies away may be this share of its size below zero, by the integrator's error
)
_BLOW_UP = 1e4  # times a rate's largest value at the samples. At a removable singularity it stays bounded


class PoleError(IntegrationError):
    """`elapsed` is the time since the start at which the pole is passed."""

    def __init__(self, elapsed: float) -> None:
        super().__init__()
        self.elapsed = elapsed

    def cause(self, start: float) -> str:
        return (
            f"at t = {start + self.elapsed:.4g} the states pass through a pole of the equations, where a "
            f"denominator is zero. {GUARD_ADVICE}"
        )


def refuse_poles(e: Equations, numbers: Numbers, control: Piecewise, fractions: Array, x: Array) -> None:
    """Raises `PoleError`. The states `x` are at these `fractions` of each interval, its ends among them."""
    if not e.operations & {ca.OP_DIV, ca.OP_INV}:
        return
    function = e.built("denominators", lambda: _denominators(e))
    if function is None:
        return
    t, u = (
        times_inside(control.breaks, fractions),
        np.clip(control.at(fractions), numbers.lower, numbers.upper),
    )
    samples = np.concatenate([t[..., None], x, u], axis=2)

    def arguments(points: Array) -> tuple[Array, Array, Array, Array]:
        rows = points.reshape(-1, points.shape[-1])
        return rows[:, :1], rows[:, 1 : 1 + x.shape[2]], rows[:, 1 + x.shape[2] :], numbers.parameters

    values = function.single(*arguments(samples))
    finite = np.where(np.isfinite(values), values, 0.0)
    has_both_signs = np.minimum(finite.max(axis=0), -finite.min(axis=0)) > _NOISE * peak(finite)
    signs = (np.sign(values) * has_both_signs).reshape(*t.shape, -1)
    interval, sample, which = np.nonzero(signs[:, 1:] * signs[:, :-1] < 0)
    if not len(which):
        return
    # The points are bisected, and not the times, since a state near zero has far more digits than its time.
    before, after = samples[interval, sample], samples[interval, sample + 1]
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        side = np.sign(function.single(*arguments(middle)))[np.arange(len(which)), which]
        is_before = (side == signs[interval, sample, which])[:, None]
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    usual, near = (np.hstack(e.along(*arguments(points))[:3]) for points in (samples, before))
    if (
        blown := (np.abs(near) > _BLOW_UP * peak(np.nan_to_num(usual, posinf=0, neginf=0))).any(axis=1)
    ).any():
        raise PoleError(float(before[blown, 0].min()))


def _denominators(e: Equations) -> Pointwise | None:
    """Those of the rates' denominators that are not constant, if there are any."""
    inputs = [e.t, e.x, e.u, e.p]
    rates = ca.Function("rates", inputs, [e.dynamics, e.running, e.integrands])
    nodes = rates.instructions_sx()
    quotients = (
        nodes[k] for k in range(rates.n_instructions()) if rates.instruction_id(k) in (ca.OP_DIV, ca.OP_INV)
    )
    found = [node.dep(node.n_dep() - 1) for node in quotients]
    found = [denominator for denominator in found if not denominator.is_constant()]
    return Pointwise(inputs, [column(found)]) if found else None
