"""The sweep's own grid: panels on which states, costates and targets are held as polynomials."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol.dynamics.breakpoints import scheduled_breaks
from epicontrol.dynamics.ode import SAMPLES
from epicontrol.indirect.fixed_point import Iterate
from epicontrol.numerics.functions import Array, distinct
from epicontrol.numerics.piecewise import (
    Piecewise,
    distance_to,
    equidistributed,
    flat,
    lobatto,
    times_at,
    times_inside,
)
from epicontrol.numerics.roots import SignChanges, sign_changes
from epicontrol.solution.sizes import costate_sizes, state_sizes

_DEGREE = len(SAMPLES) - 1

# All by trial.
_SEARCHED, _ = lobatto(20)  # the fractions of a panel at which a crossing of a bound is looked for
_CONTROL_SLACK = 10.0  # the cost is stationary in the control, which may be this many times less accurate
_NEXT_TO_LAST_WEIGHT = 0.3  # the last coefficient alone can vanish by symmetry
_DIP = 100  # a state that later grows by more than this factor is in a dip
_CROSSING_NOISE = 10  # a bound crossed by less than this many times `tol`, relatively, is not crossed
_SAME_TIME = 1e-8  # of the horizon; kinks that are closer count as one
_SAFETY = 5  # new panels aim this many times below the allowed error
_FEWEST_PIECES, _MOST_PIECES = 0.7, 5.0  # that one panel becomes in a round; below 1, panels merge


class BoundChanges(NamedTuple):
    """For each control, when it meets and leaves each of its bounds; and the same for each limit."""

    at_lower: list[SignChanges]
    at_upper: list[SignChanges]
    at_limits: list[SignChanges]


def interpolation_errors(iterate: Iterate) -> Array:
    """The largest relative error of a state, a costate or a target on each panel: shape (panels,)."""
    sweep, forward = iterate.sweep, iterate.sweep.forward
    candidate, sizes = iterate.passes.candidate(sweep), state_sizes(forward.states)
    states = _truncation_error(candidate.states) / _sizes_by_panel(forward.states, sizes)
    costates = _truncation_error(candidate.costates) / costate_sizes(candidate, sweep.costates, sizes)
    targets = np.where(iterate.saturated, 0.0, _truncation_error(forward.curve(sweep.wanted)))
    if iterate.passes.system.limits:  # a constraint is not stationary in the control, so it has no slack
        targets = np.maximum(targets, _CONTROL_SLACK * _truncation_error(candidate.controls))
    errors = np.hstack([states, costates, targets / iterate.target_sizes / _CONTROL_SLACK])
    return np.nan_to_num(errors).max(axis=1)


def _truncation_error(curve: Piecewise) -> Array:
    """An estimate from the last two Legendre coefficients: shape (panels, components)."""
    return np.abs(curve.coefficients[:, -1]) + _NEXT_TO_LAST_WEIGHT * np.abs(curve.coefficients[:, -2])


def _sizes_by_panel(states: Array, sizes: Array) -> Array:
    """`sizes`, made smaller where a positive state is in a dip, since an error there grows with it."""
    here = np.abs(states).max(axis=1)
    largest_later = np.maximum.accumulate(here[::-1])[::-1]
    stays_positive = (flat(states) > 0).all(axis=0)
    return np.where(stays_positive, sizes * np.minimum(1.0, _DIP * here / largest_later), sizes)


def bound_changes(iterate: Iterate, tol: float) -> BoundChanges:
    """When the controls meet and leave their bounds, and the limits that they share."""
    numbers, forward, limits = (
        iterate.passes.problem.numbers,
        iterate.sweep.forward,
        iterate.passes.system.limits,
    )
    sizes = iterate.wanted_sizes
    targets, count = forward.curve(forward.targets), len(sizes)

    def beyond(t: Array, values: Array) -> Array:
        if not limits:
            return np.hstack([numbers.lower - values, values - numbers.upper])
        limited = limits.applied_to(t[:, None], values)
        return np.hstack([numbers.lower - limited.targets, limited.targets - numbers.upper, limited.pressure])

    times = times_at(targets.breaks, _SEARCHED).ravel()
    sampled = beyond(times_inside(targets.breaks, _SEARCHED).ravel(), flat(targets.at(_SEARCHED)))
    noise = _CROSSING_NOISE * tol * np.concatenate([sizes, sizes, np.zeros(forward.prices.shape[2])])
    changes = sign_changes(lambda t: beyond(t, targets(t)), times, sampled, noise)
    return BoundChanges(changes[:count], changes[count : 2 * count], changes[2 * count :])


def kinks(iterate: Iterate, tol: float) -> Array:
    """The times at which a control meets or leaves a bound, or the model switches."""
    problem, changes = iterate.passes.problem, bound_changes(iterate, tol)
    crossings = distinct([], *(times for kind in changes for _, times in kind))
    dates, gap = scheduled_breaks(problem.equations, problem.numbers), _SAME_TIME * problem.end
    clear_of_dates = distance_to(distinct([0.0, problem.end], dates), crossings) > gap
    clear_of_previous = np.diff(crossings, prepend=0.0) > gap
    return distinct(dates, crossings[clear_of_dates & clear_of_previous])


def new_breaks(breaks: Array, error_ratios: Array, anchors: Array) -> Array:
    """Panels through `anchors`, sized for equal errors. A ratio is a panel's error over the allowed one."""
    pieces = np.clip((_SAFETY * error_ratios) ** (1 / _DEGREE), _FEWEST_PIECES, _MOST_PIECES)
    pieces = np.where(error_ratios > 1, np.maximum(pieces, 2.0), pieces)  # one that fails is at least halved
    return equidistributed(breaks, pieces, distinct(breaks[[0, -1]], anchors))


def moved_to(iterate: Iterate, breaks: Array) -> Iterate:
    """A sweep with the same targets on other panels."""
    forward = iterate.sweep.forward
    targets = forward.curve(forward.targets)(times_inside(breaks, SAMPLES))
    return replace(iterate, sweep=iterate.passes.sweep(breaks, targets))
