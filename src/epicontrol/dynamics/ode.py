"""The states and the cost that a given control produces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from epicontrol.dynamics.breakpoints import NOTHING, calendar, encountered
from epicontrol.dynamics.events import forward_through, jumps_on
from epicontrol.dynamics.poles import refuse_poles
from epicontrol.dynamics.switches import with_finite_slopes
from epicontrol.model.equations import Equations
from epicontrol.model.settings import Numbers
from epicontrol.numerics.functions import Array, Pointwise, clipped, distinct, peak, positive_or, split
from epicontrol.numerics.integrator import EXPLICIT, STIFF, Flow, IntegrationError
from epicontrol.numerics.piecewise import Piecewise, distance_to, flat, lobatto, times_at, times_inside

SAMPLES, _ = lobatto(10)
# Below this share of its scale a state is lost: its relative error is a thousand times the tolerance.
_LOST = 1e-3
_HARMLESS_GROWTH = 2.0  # e-foldings of a lost state's error
_DEEPER = 1e-12  # the second pass follows the lost states this much further down, and later ones more
_SMALLEST_SCALE = 1e-280  # floating point ends near 1e-308
_MOST_REFINEMENTS, _MOST_INTERVALS = 12, 2000
_INTERPOLATION_ERROR = 1e-8
_INITIAL_LAYER = 4.0 ** -np.arange(2.0, 6.0)
_SAME_TIME = 1e-9  # of the horizon; a threshold is crossed a little differently in each pass


@dataclass(frozen=True)
class Response:
    """What a control leads to.

    states : shape (intervals, fractions, states).
    integrals : those of the integral constraints.
    method, scale : the integrator that succeeded, and the sizes that it went by.
    """

    states: Array
    objective: float
    integrals: Array
    method: str
    scale: Array


def respond(
    equations: Equations,
    numbers: Numbers,
    control: Piecewise,
    tolerance: float,
    *,
    fractions: Array = SAMPLES,
    scale: Array | None = None,
    methods: tuple[str, ...] = (EXPLICIT, STIFF),
    start: Array | None = None,
) -> Response:
    """Integrate the model under `control`, clipped to its bounds, with the first of `methods` that succeeds.

    The control's breaks must include those of the model's `calendar`. `scale` covers the states, the running
    cost and the constraints' integrals; see `Flow.run`.
    """
    size = equations.x.numel()
    initial = numbers.initial if start is None else start
    first = np.concatenate([initial, np.zeros(1 + equations.integrands.numel())])
    if scale is None:
        scale = _scale_at_start(equations, numbers, control)
    flow = forward_flow(equations)
    data = np.concatenate([numbers.lower, numbers.upper, numbers.parameters])
    jumps = jumps_on(equations, numbers, control.breaks)

    def integrate(method: str, y: Array, a: int, b: int) -> Array:
        return flow.run(y, control.between(a, b), data, fractions, scale, tolerance, method)

    for method in methods:
        try:
            values = forward_through(jumps, len(control.widths), first, partial(integrate, method))
        except IntegrationError:
            continue
        last = values[-1, -1]
        terminal = equations.at_end(control.breaks[-1], last[:size], numbers.parameters).terminal.item()
        return Response(values[..., :size], float(last[size] + terminal), last[size + 1 :], method, scale)
    raise IntegrationError


def respond_through_dips(
    equations: Equations,
    numbers: Numbers,
    control: Piecewise,
    tolerance: float,
    *,
    fractions: Array = SAMPLES,
    scale: Array | None = None,
    methods: tuple[str, ...] = (EXPLICIT, STIFF),
    start: Array | None = None,
) -> Response:
    """As `respond`, but a state that falls far below its scale, and can grow back, stays accurate.

    Below its scale a state's error is only held absolute, and that error grows when the state does. So the
    integration is repeated with smaller scales, until no such state is left or two passes agree.
    """
    scale = np.array(_scale_at_start(equations, numbers, control) if scale is None else scale)
    state_scale, earlier, deeper = scale[: equations.x.numel()], None, _DEEPER
    while True:
        response = respond(
            equations,
            numbers,
            control,
            tolerance,
            fractions=fractions,
            scale=scale,
            methods=methods,
            start=start,
        )
        states = flat(response.states)
        # A state that has been zero from the start is exact.
        lost = (np.abs(states) < _LOST * state_scale) & np.logical_or.accumulate(states != 0)
        if not lost.any() or _growth(equations, numbers, control, fractions, states, lost) < _HARMLESS_GROWTH:
            return response
        dipping = lost.any(axis=0)
        to_come = np.maximum.accumulate(np.abs(states[::-1]))[::-1]
        if earlier is not None and (np.abs(states - earlier) < tolerance / _LOST * to_come)[:, dipping].all():
            return response
        if state_scale[dipping].max() <= _SMALLEST_SCALE:
            return response
        state_scale[dipping] = np.maximum(deeper * state_scale[dipping], _SMALLEST_SCALE)
        earlier, deeper = states, deeper**1.5


def _growth(
    e: Equations, numbers: Numbers, control: Piecewise, fractions: Array, states: Array, lost: Array
) -> float:
    """A bound on the e-foldings by which an error in the `lost` states can grow while they are lost.

    It integrates the logarithmic 1-norm of their block of the Jacobian (Dahlquist 1958).
    """
    if e.is_large:
        return np.inf

    def column_sums() -> Pointwise:
        jacobian, among = ca.jacobian(e.dynamics, e.x), ca.SX.sym("among", e.x.numel())
        own = ca.diag(jacobian)
        return Pointwise([e.t, e.x, e.u, e.p, among], [ca.fabs(jacobian).T @ among - ca.fabs(own) + own])

    t, u = times_inside(control.breaks, fractions).ravel(), flat(control.at(fractions))
    arguments = t[:, None], states, np.clip(u, numbers.lower, numbers.upper), numbers.parameters
    sums = e.built("column sums", column_sums)(*arguments, lost)[0]
    rates = np.where(lost & np.isfinite(sums), sums, 0.0).max(axis=1, initial=0.0)
    return float(np.trapezoid(rates, t))


def forward_flow(equations: Equations) -> Flow:
    """Integrates the states, the running cost and the constraints' integrands.

    Its signal is the controls, and its data are their lower bounds, their upper bounds and the parameters.
    """
    return equations.built("forward flow", lambda: _forward_flow(equations))


def _forward_flow(e: Equations) -> Flow:
    assert not e.evolution.kinds, "these are no ordinary differential equations"
    size, controls = e.x.numel(), e.u.numel()
    rates = with_finite_slopes(e, ca.vertcat(e.dynamics, e.running, e.integrands))
    function = ca.Function("rates", [e.t, e.x, e.u, e.p], [rates])

    def rhs(t: ca.SX, y: ca.SX, u: ca.SX, data: ca.SX) -> ca.SX:
        lower, upper, p = split(data, controls, controls, e.p.numel())
        return function(t, y[:size], clipped(u, lower, upper), p)

    return Flow(rhs, size + 1 + e.integrands.numel(), controls, 2 * controls + e.p.numel())


def _scale_at_start(equations: Equations, numbers: Numbers, control: Piecewise) -> Array:
    """Sizes to integrate by when no trajectory is known yet."""
    controls = control.at(SAMPLES)[0, :1]
    rates = np.abs(np.hstack(equations.along(0.0, numbers.initial, controls, numbers.parameters)[:3]))[0]
    sizes = np.abs(numbers.initial)
    smallest = sizes[sizes > 0].min(initial=np.inf)
    count = len(sizes)
    growth = 1e-3 * rates * control.breaks[-1]
    unknown = smallest if np.isfinite(smallest) else positive_or(growth[:count].max(keepdims=True))
    return np.concatenate([1e-3 * positive_or(sizes, unknown), positive_or(growth[count:], unknown)])


def on_calendar(equations: Equations, numbers: Numbers, control: Piecewise) -> Piecewise:
    """`control` with a break wherever the model does something with time alone."""
    timeline = calendar(equations, numbers)
    if timeline is NOTHING:
        return control
    return control.on(distinct(control.breaks, timeline.switches, timeline.cuts))


def resolved_response(
    equations: Equations, numbers: Numbers, control: Piecewise, tolerance: float
) -> tuple[Piecewise, Response]:
    """The response to `control`, on breaks that miss nothing and between which polynomials hold the states.

    Returns the control on those breaks too.
    """
    control, scale, methods = on_calendar(equations, numbers, control), None, [EXPLICIT, STIFF]
    for refinement in range(_MOST_REFINEMENTS + 1):
        response = respond_through_dips(
            equations, numbers, control, tolerance, scale=scale, methods=tuple(methods)
        )
        scale, methods = response.scale, methods[methods.index(response.method) :]
        if refinement == _MOST_REFINEMENTS or (refinement and len(control.widths) > _MOST_INTERVALS):
            break
        states = Piecewise.through(control.breaks, SAMPLES, response.states)
        tail = np.abs(states.coefficients[:, -2:]).max(axis=1) / _local_sizes(response.states)
        rough = tail.max(axis=1) > max(_INTERPOLATION_ERROR, 1e3 * tolerance)
        more = times_at(control.breaks, np.array([0.25, 0.5, 0.75]))[rough]
        if rough[0] and refinement:  # a fast transient at the start may be many orders of magnitude shorter
            more = distinct(more, control.breaks[1] * _INITIAL_LAYER)
        if not more.size:
            # Only now are the polynomials good enough to show what the states run into.
            met = encountered(equations, numbers, states, control)
            more = distinct(met.switches, met.cuts)
            more = more[distance_to(control.breaks, more) > _SAME_TIME * control.breaks[-1]]
            if not more.size:
                break
        control = control.on(distinct(control.breaks, more))
    refuse_poles(equations, numbers, control, SAMPLES, response.states)
    return control, response


def _local_sizes(states: Array) -> Array:
    """Each state's size in each interval: its peak, or its own value in a dip from which it returns."""
    local = np.abs(states).max(axis=1)
    to_come = np.maximum.accumulate(local[::-1])[::-1]
    dipping = (flat(states) > 0).all(axis=0) & (local < 1e-2 * to_come)
    return positive_or(np.where(dipping, local, peak(states)))
