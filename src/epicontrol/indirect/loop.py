"""The sweep's outer loop: converge loosely on rough panels, then to `tol` on panels that meet the kinks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError
from epicontrol.dynamics.breakpoints import scheduled_breaks
from epicontrol.indirect import panels
from epicontrol.indirect.fixed_point import Iterate, converge
from epicontrol.indirect.minimiser import not_applicable
from epicontrol.indirect.start import first_iterate
from epicontrol.indirect.system import System
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.solution.guess import Guess
from epicontrol.solution.sizes import constraint_sizes, cost_size

# All by trial.
_MOST_ROUNDS = 24
_LOOSE_GOAL = 1e-3  # of the first rounds, which only find the shape of the control
_INTERPOLATION_NOISE = 1e-10  # smaller interpolation errors cannot be measured
_FAR_TOO_COARSE = 30  # panels whose error is this many times the goal are cut again before any sweep
_HELPED = 0.5  # finer panels have helped if the error falls to this share
_ROUGH_BUT_USABLE = 100  # after the last round, an error of this many times `tol` is left to verification
_MOST_SWITCHES = 40  # for each control; more than that is chattering
# The integrators' accuracy as a share of the goal. A steep switch magnifies their noise.
_SMOOTH_MARGIN, _BANG_BANG_MARGIN = 1e-2, 1e-3
_BEST_ACCURACY = 1e-13
_MOST_MULTIPLIER_UPDATES = 30
_FAR_FROM_CONVERGED = 1e3  # at this many times the goal, a sweep says nothing about the multipliers
_COST_SAFETY = 5  # on the estimate of what the constraints' excess does to the cost
_SLOW_DECREASE, _PENALTY_GROWTH = 0.3, 3  # the penalty grows unless the excess falls to this share


class Outcome(NamedTuple):
    """The last iterate. `failure` says why it has not converged, and is empty if it has."""

    iterate: Iterate
    failure: str = ""


def run_sweeps(
    problem: Formulation,
    system: System,
    guess: Guess,
    budget: Budget,
    will_do: Callable[[Iterate], bool] = lambda iterate: False,
) -> Outcome:
    """Solve `system` by sweeps. Raises `SolveError` if they do not apply, or break down.

    `will_do` is asked once finer panels or more sweeps no longer help, as where the minimiser of H jumps.
    """
    if problem.equations.of_kind("path") and system.limits is None:
        raise not_applicable("a sweep cannot find the multiplier of a path constraint")
    if problem.numbers.restricted.any():
        raise not_applicable("a control that is held or limited in rate does not minimise H at each time")
    if problem.free:
        raise not_applicable(f"a sweep cannot optimise {', '.join(problem.free)}")
    try:
        outcome = _refine(first_iterate(problem, system, guess), budget, will_do)
    except IntegrationError:
        raise broke_down() from None
    return Outcome(outcome.iterate) if outcome.failure and will_do(outcome.iterate) else outcome


def _refine(iterate: Iterate, budget: Budget, will_do: Callable[[Iterate], bool]) -> Outcome:
    """Each round estimates the panels' errors, makes new panels if need be, and converges on them."""
    tol = budget.tol
    goal, converged, earlier_error = max(tol, _LOOSE_GOAL), False, np.inf
    for _ in range(_MOST_ROUNDS):
        errors = panels.interpolation_errors(iterate)
        if converged:
            if goal <= tol and errors.max() <= max(tol, _INTERPOLATION_NOISE):
                return Outcome(iterate)
            if goal <= tol and errors.max() > _HELPED * earlier_error and will_do(iterate):
                return Outcome(iterate)
            goal = tol
        earlier_error = errors.max()
        iterate = _with_accuracy_for(iterate, goal)
        kinks = panels.kinks(iterate, tol)
        if _is_chattering(iterate.passes.problem, kinks):
            return stalled(iterate)
        if converged or errors.max() > goal:
            breaks = panels.new_breaks(iterate.sweep.forward.breaks, errors / goal, kinks)
            if len(breaks) > budget.max_intervals + 1:
                return out_of_panels(iterate, budget)
            iterate = panels.moved_to(iterate, breaks)
            if not converged and _FAR_TOO_COARSE * goal < _largest_error(iterate) < _HELPED * earlier_error:
                continue
        iterate, converged = converge_with_constraints(iterate, goal, budget)
        if not converged and _largest_error(iterate) <= goal:
            return stalled(iterate)  # the panels are not to blame, so finer ones would not help
    if converged and goal <= tol and _largest_error(iterate) <= _ROUGH_BUT_USABLE * tol:
        return Outcome(iterate)  # something is not smooth; verification decides
    return stalled(iterate)


def _largest_error(iterate: Iterate) -> float:
    return float(panels.interpolation_errors(iterate).max())


def _with_accuracy_for(iterate: Iterate, goal: float) -> Iterate:
    margin = _BANG_BANG_MARGIN if iterate.switches_abruptly else _SMOOTH_MARGIN
    accuracy = max(margin * min(goal, _LOOSE_GOAL), _BEST_ACCURACY)
    return replace(iterate, passes=iterate.passes.with_accuracy(accuracy, iterate.sweep))


def _is_chattering(problem: Formulation, kinks: Array) -> bool:
    """At each date on which the model switches, a control may well leave one bound and meet the other."""
    dates = len(scheduled_breaks(problem.equations, problem.numbers))
    return len(kinks) > dates + (_MOST_SWITCHES + 2 * dates) * len(problem.controls)


def broke_down() -> SolveError:
    cause = "the states or the costates grow without limit under the controls that it tried"
    return SolveError(f"the sweep broke down: {cause}. Use the direct method.")


def out_of_panels(iterate: Iterate, budget: Budget) -> Outcome:
    return Outcome(iterate, f"it needs more than {budget.max_intervals} panels; raise max_intervals")


def stalled(iterate: Iterate) -> Outcome:
    if iterate.passes.system.has_bang_bang:
        why = "a control that enters linearly may be singular, which a sweep cannot follow"
    else:
        why = "it may be too sensitive for a sweep"
    return Outcome(iterate, f"it stalled at a residual of {iterate.residual:.0e}; {why}")


def converge_with_constraints(iterate: Iterate, goal: float, budget: Budget) -> tuple[Iterate, bool]:
    """The method of multipliers. Returns the last iterate, and whether it meets `goal`."""
    earlier_error = np.inf
    for _ in range(_MOST_MULTIPLIER_UPDATES):
        iterate = converge(iterate, goal, budget)
        passes, forward, residual = iterate.passes, iterate.sweep.forward, iterate.residual
        if not passes.lagrangian.has_constraints or residual > _FAR_FROM_CONVERGED * goal:
            return iterate, residual <= goal
        multipliers = passes.problem.equations.sign * forward.multipliers
        error = _constraint_error(iterate, multipliers)
        if error <= goal:
            return iterate, residual <= goal
        penalty = passes.lagrangian.penalty
        if error > _SLOW_DECREASE * earlier_error:
            penalty = _PENALTY_GROWTH * penalty
        passes = replace(
            passes, lagrangian=replace(passes.lagrangian, multipliers=multipliers, penalty=penalty)
        )
        iterate = replace(iterate, passes=passes, sweep=passes.sweep(forward.breaks, forward.targets))
        earlier_error = error
    return iterate, False


def _constraint_error(iterate: Iterate, updated_multipliers: Array) -> float:
    """The largest relative excess of a constraint, or its relative effect on the cost if that is more."""
    lagrangian, candidate = iterate.passes.lagrangian, iterate.passes.candidate(iterate.sweep)
    sizes = constraint_sizes(candidate.equations, candidate.inputs(candidate.nodes), candidate.spans.ravel())
    # This is the excess of a constraint that binds, and zero for one that does not.
    excess = np.abs(updated_multipliers - lagrangian.multipliers) / lagrangian.penalty
    in_constraints = (excess / np.concatenate([sizes["final"], sizes["integral"]])).max()
    in_cost = _COST_SAFETY * np.abs(updated_multipliers) @ excess / cost_size(candidate)
    return float(max(in_constraints, in_cost))
