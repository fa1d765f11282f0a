"""The ways to a first solution, the cheapest first. None of them decides what is optimal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.direct.collocation import coarse_solution, first_solution, from_coarse
from epicontrol.direct.diagnosis import nearest_feasible
from epicontrol.direct.fallbacks.corners import from_rounded_corners
from epicontrol.direct.fallbacks.sign_controls import with_sign_controls
from epicontrol.direct.finishing import stagewise_from
from epicontrol.direct.initial_guess import Start, straight_lines
from epicontrol.direct.nlp import ipopt
from epicontrol.direct.nlp.ipopt import Outcome
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.refine.loop import Result, estimate
from epicontrol.direct.refine.mesh_solver import solve_thoroughly
from epicontrol.direct.refine.setup import Setup
from epicontrol.direct.stagewise import loop as stagewise
from epicontrol.direct.task import Lead, Task
from epicontrol.dynamics.switches import corners_of
from epicontrol.shooting.descent import Descent

_ROUGHLY_RIGHT = 1.0  # the local error of a state, over its size
_MOST_FOLLOWED = 2
_FINER_MESHES = (2, 3, 5, 7)  # by trial: each ends in the best way about one time in two
_MOST_UNSETTLED = 2
_NEARLY_FEASIBLE = 1e-2
_FAR_BETTER = 0.05  # of the cost: more than a coarse mesh or a slightly broken cap is worth
# From so many states on, shooting is the quicker. Only collocation finds the exact switching times of linear
# controls, so with those it is kept for longer.
_MANY_STATES, _MANY_STATES_WITH_ARCS = 20, 50
_SAME_OPTIMUM = 1e-4  # the accuracy of a coarse solve


def from_simulation(task: Task) -> Iterator[Lead]:
    """The plain way, which serves nearly every problem."""
    setup = replace(task.setup, nonnegative=lambda: task.nonnegative) if task.options.refine else task.setup
    yield with_sign_controls(task, Lead(setup, first_solution(setup, task.starts.best)))


def from_finer_steps(task: Task) -> Iterator[Lead]:
    """For a model with corners: patient solves on finer meshes, the best first.

    Each way of crossing the corners is a local optimum, and the mesh decides which one IPOPT ends in. A
    coarse mesh cannot tell them apart.
    """
    if not task.options.refine or not corners_of(task.problem.equations):
        return
    outcomes: list[Outcome] = []
    for finer in _FINER_MESHES:
        if len(outcomes) == _MOST_UNSETTLED and not any(each.solved for each in outcomes):
            return  # the solution stays on a corner, and no mesh will do
        outcomes.append(first_solution(task.setup, task.starts.best, finer))
    sign = task.problem.equations.sign
    costs = [(sign * each.solved.objective, each) for each in outcomes if each.solved]
    for _, outcome in sorted(costs, key=lambda pair: pair[0]):
        yield with_sign_controls(task, Lead(task.setup, outcome))


def from_coarse_solves(task: Task) -> Iterator[Lead | Result]:
    """Brief solves on a coarse mesh, from several starts and with two barriers. The best of them go on.

    Which start and which barrier will do cannot be told beforehand, but each try is cheap.
    """
    if not task.options.refine:
        return
    found: dict[Iterate, Setup] = {}
    for setup, start, profile in _coarse_tries(task):
        if coarse := coarse_solution(setup, start, profile).solved:
            if any(math.isclose(coarse.objective, other.objective, rel_tol=_SAME_OPTIMUM) for other in found):
                break  # two ways have led to one optimum
            found[coarse] = setup

    def merit(coarse: Iterate) -> tuple[bool, float]:
        """On so coarse a mesh, an optimum may owe its cost to the mesh's errors. Those come last."""
        doubtful = estimate(found[coarse], coarse).errors.states.max() > _ROUGHLY_RIGHT
        return doubtful, task.problem.equations.sign * coarse.objective

    ranked = sorted(found, key=merit)[:_MOST_FOLLOWED]
    if ranked and ranked[0].on_state_constraint.any() and (result := _staged_under_a_cap(task, ranked[0])):
        yield result
    for coarse in ranked:
        yield with_sign_controls(task, Lead(found[coarse], from_coarse(found[coarse], coarse)))


def _staged_under_a_cap(task: Task, coarse: Iterate) -> Result | None:
    """IPOPT has failed once to hold a state at its cap with a linear control, and seldom does better.

    The start is `coarse`, unless a descent has found a far better valley.
    """
    if not stagewise.applies(task.setup):
        return None
    cost, descended = task.problem.equations.sign * coarse.objective, _descended(task)
    if descended and descended.cost < cost - _FAR_BETTER * abs(cost):
        return stagewise.solve_stagewise(task.setup, descended)
    return stagewise_from(task.setup, coarse)


def _coarse_tries(task: Task) -> Iterator[tuple[Setup, Start, Mapping[str, Any]]]:
    best, guarded = task.starts.best, replace(task.setup, held_nonnegative=task.nonnegative)
    barriers = ipopt.COARSE_ADAPTIVE, ipopt.COARSE
    yield from ((guarded, best, profile) for profile in barriers)
    # A straight line is far from the dynamics, and the way back to them may lead below zero.
    for line in straight_lines(task.starts) if best.violation > 0 else ():
        yield from ((task.setup, line, profile) for profile in barriers)
    # After a short descent on the controls alone, IPOPT starts near an optimum and on the dynamics.
    if descended := task.descent and Start.following(task.problem, task.descent.policy):
        yield guarded, descended, ipopt.COARSE


def _descended(task: Task) -> Start | None:
    """Where a short descent leads, if that nearly meets the constraints."""
    near = task.descent is not None and task.descent.violation <= _NEARLY_FEASIBLE
    return Start.following(task.problem, task.descent.policy) if task.descent and near else None


def from_descent(task: Task) -> Iterator[Lead]:
    """Collocate from where a short descent leads.

    That gives finer controls and costates than going on would.
    """
    if task.options.refine and (start := _descended(task)):
        setup = replace(task.setup, nonnegative=lambda: task.nonnegative)
        yield Lead(setup, first_solution(setup, start, near=True))


def by_stages(task: Task) -> Iterator[Result]:
    """For linear controls on which IPOPT does not settle: Newton's method on the controls alone."""
    if not task.options.refine or not stagewise.applies(task.setup):
        return
    start = _descended(task) or task.starts.best
    if np.isfinite(start.cost) and (result := stagewise.solve_stagewise(task.setup, start)):
        yield result


def by_shooting(task: Task) -> Iterator[Descent]:
    """Go on with the controls alone. That copes with stiffness, deep troughs and controls that jump."""
    if task.descent:
        yield task.descent


def by_easy_shooting(task: Task) -> Iterator[Descent]:
    """`by_shooting`, if its first descent nearly met the constraints."""
    yield from (descent for descent in by_shooting(task) if descent.violation <= _NEARLY_FEASIBLE)


def from_nearest_feasible(task: Task) -> Iterator[Lead]:
    """Minimise the constraints' violation. If it stays, from two starts, the problem is infeasible."""
    if not task.problem.equations.constraints or task.starts.best.violation == 0:
        return
    verdicts = []
    for start in task.starts.all[:2]:
        verdict, feasible = nearest_feasible(task.setup, start)
        if feasible and task.options.refine:
            yield Lead(task.setup, solve_thoroughly(task.setup, feasible))
        if verdict is None:
            return
        verdicts.append(verdict)
    if not task.descent or task.descent.violation > task.budget.tol:
        raise min(verdicts, key=lambda verdict: verdict.miss)


def from_other_starts(task: Task) -> Iterator[Lead]:
    """Each start in turn, on a finer mesh and with more iterations."""
    for start in task.starts.all:
        yield Lead(task.setup, first_solution(task.setup, start, finer=3))


def prefers_shooting(task: Task) -> bool:
    """Whether the user asks for it, or else the model is so large that it is the quicker route."""
    if task.options.route:
        return task.options.route == "shooting"
    if np.isfinite(task.problem.numbers.rate).any() or task.problem.numbers.levelled.any():
        return False
    size = len(task.problem.states)
    return size >= _MANY_STATES_WITH_ARCS or (size >= _MANY_STATES and not task.setup.types.stepped)


def strategies_for(task: Task) -> Sequence[Callable[[Task], Iterator[Lead | Descent | Result]]]:
    """The strategies in the order in which to try them."""
    if task.options.route == "shooting":
        return [by_shooting]
    last = [from_nearest_feasible, from_other_starts]
    shooting = [by_easy_shooting] if task.options.route is None else []
    if prefers_shooting(task):
        return [by_shooting, from_simulation, from_rounded_corners, from_coarse_solves, *last]
    if not task.setup.types.linear.any():
        return [from_simulation, from_rounded_corners, from_descent, *shooting, from_coarse_solves, *last]
    # With a linear control a descent is slow, and steps may cope with a corner that the control is not in.
    e = task.problem.equations
    in_control = any(corner.uses & set(e.control_names) for corner in corners_of(e))
    corners = [from_rounded_corners] if in_control else [from_finer_steps, from_rounded_corners]
    return [from_simulation, *corners, from_coarse_solves, by_stages, *last, *shooting]
