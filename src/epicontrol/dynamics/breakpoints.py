"""The times at which a mesh, a sweep's panels and an integrator must have a break."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from epicontrol.dynamics.events import event_times
from epicontrol.dynamics.survey import Survey, Timeline, apart
from epicontrol.dynamics.switches import CORNERS, Switch, expressions_along, of_unknowns, switches_along
from epicontrol.model.equations import Equations
from epicontrol.model.settings import Numbers
from epicontrol.numerics.functions import Array, Pointwise, column, distinct, entries, positive_or
from epicontrol.numerics.graph import COMPARISONS, JUMPS, operations_in
from epicontrol.numerics.piecewise import Piecewise, distance_to

NOTHING = Timeline(np.zeros(0), np.zeros(0))
# Any mesh has several points in a cell that is wider than this share of the horizon, and so finds by
# itself what happens there.
_NARROW = 1 / 40
# The operations that can make a pulse with no tails. An adaptive integrator finds any other by its tails.
_SHARP = (
    CORNERS | JUMPS | {ca.OP_EXP, ca.OP_EXPM1, ca.OP_TANH, ca.OP_ERF, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_CALL}
)
_TIMELINES_KEPT = 8
_SAME_TIME = 1e-11  # of the horizon


def calendar(equations: Equations, numbers: Numbers) -> Timeline:
    """What the model does with time alone, whatever the states and the controls do."""
    given = _given_dates(equations, numbers)
    if equations.autonomous:
        return Timeline(np.array(given), np.zeros(0)) if given else NOTHING
    # Any values would do for the states and the controls, but a zero could hide a term.
    states = positive_or(np.abs(numbers.initial), positive_or(np.abs(numbers.initial).max()))
    parameters = np.where(equations.built("in rates", lambda: _in_rates(equations)), numbers.parameters, 1.0)
    held = (tuple(values.tolist()) for values in (states, numbers.controls_at(0.6), parameters))
    return equations.built("calendar", lambda: _calendar_of(equations))(numbers.end, given, *held)


def _in_rates(e: Equations) -> Array:
    """The mask of the parameters that can move the calendar. It is not surveyed again for the others."""
    used = {symbol.element_hash() for symbol in ca.symvar(column(expressions_along(e)))}
    return np.array([symbol.element_hash() in used for symbol in entries(e.p)], dtype=bool)


def _given_dates(e: Equations, numbers: Numbers) -> tuple[float, ...]:
    """Those that the problem lists: the rows of its data, its events, and the ends of its periods."""
    rows = [series.times - numbers.start for series in e.series]
    periods = [numbers.period_breaks(index) for index in numbers.every.nonzero()[0].tolist()]
    dates = [*rows, *event_times(e, numbers), *periods]
    return tuple(apart(distinct(*dates), numbers.end).tolist()) if dates else ()


def anchors(timeline: Timeline, end: float) -> Array:
    """The breaks of `timeline` that a mesh could miss: the switches, and the ends of narrow cells."""
    breaks = distinct([0.0, end], timeline.switches, timeline.cuts)
    narrow = np.diff(breaks) < _NARROW * end
    return distinct(timeline.switches, breaks[1:-1][narrow[1:] | narrow[:-1]])


def joined(breaks: Array, *more: Array, closest: float = _SAME_TIME) -> Array:
    """`breaks`, and those of `more` that are within them and are not one of the others but for rounding."""
    extra = apart(distinct(np.zeros(0), *more), float(breaks[-1]))
    return distinct(breaks, extra[distance_to(breaks, extra) > closest * breaks[-1]])


def scheduled_breaks(equations: Equations, numbers: Numbers) -> Array:
    """The `anchors` of the `calendar`."""
    timeline = calendar(equations, numbers)
    return timeline.switches if timeline is NOTHING else anchors(timeline, numbers.end)


def encountered(equations: Equations, numbers: Numbers, states: Piecewise, controls: Piecewise) -> Timeline:
    """What a trajectory runs into: thresholds of its states and controls, and narrow features in them.

    The curves' breaks must include the switches of the `calendar`.
    """
    if not equations.operations & (_SHARP - {ca.OP_CALL} if equations.series else _SHARP):
        return NOTHING

    def build() -> Survey:
        jumps = [switch for switch in of_unknowns(equations, switches_along(equations)) if switch.is_jump]
        return Survey(equations, entries(ca.vertcat(equations.x, equations.u)), jumps, _SHARP)

    def arguments(t: Array) -> tuple[Array, ...]:
        return t[:, None], states(t), np.clip(controls(t), numbers.lower, numbers.upper), numbers.parameters

    return equations.built("survey of trajectories", build).timeline(arguments, states.breaks)


def _calendar_of(e: Equations) -> Callable[..., Timeline]:
    moved = of_unknowns(e, switches_along(e))
    timed = [switch for switch in switches_along(e) if "" in switch.uses and switch not in moved]
    dated = [switch for switch in timed if _is_a_date(switch, e.t)]
    survey = Survey(e, [e.t], [switch for switch in timed if switch not in dated])
    arguments = column([switch.argument for switch in dated])
    lines = Pointwise([e.t, e.p], [arguments, ca.jacobian(arguments, e.t)])

    @lru_cache(maxsize=_TIMELINES_KEPT)
    def timeline(end: float, given: tuple[float, ...], *held: tuple[float, ...]) -> Timeline:
        x, u, p = map(np.array, held)
        at_zero, slopes = lines(0.0, p)
        with np.errstate(all="ignore"):
            dates = apart(distinct(-at_zero / slopes, given), end)
        found = survey.timeline(lambda t: (t[:, None], x, u, p), distinct([0.0, end], dates))
        return Timeline(apart(distinct(dates, found.switches), end), found.cuts)

    return timeline


def _is_a_date(switch: Switch, t: ca.SX) -> bool:
    """Whether the switch is thrown once, where a straight line in t passes zero. That needs no search."""
    if switch.node.op() not in CORNERS | COMPARISONS | {ca.OP_SIGN}:
        return False
    # CasADi takes a step for a constant, and so a line with steps in it for a line.
    plain = ca.Function("argument", [column(ca.symvar(switch.argument))], [switch.argument])
    return bool(ca.is_linear(switch.argument, t)) and not operations_in(plain) & (CORNERS | JUMPS)
