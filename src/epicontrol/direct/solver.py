"""The direct method: take each strategy's guess to the certificate, until one holds. Then look for better."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.direct.collocation import first_solution
from epicontrol.direct.date_search import promising_dates
from epicontrol.direct.diagnosis import out_of_reach, refuse_infeasible_start
from epicontrol.direct.fallbacks.strategies import prefers_shooting, strategies_for
from epicontrol.direct.finishing import finish
from epicontrol.direct.free_dates import Strides, free_dates, guessing, rescaled
from epicontrol.direct.initial_guess import Starts
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.transcription import refuse_if_too_large
from epicontrol.direct.options import Options
from epicontrol.direct.other_optima import best_of_several
from epicontrol.direct.packaging import (
    Found,
    Redated,
    explained,
    nearer_to_verified,
    roughly_known_error,
    solution_of,
)
from epicontrol.direct.refine.chords import newly_concave
from epicontrol.direct.refine.divergence import refuse_if_diverging, refuse_if_unbounded
from epicontrol.direct.refine.loop import Result, certified, estimate
from epicontrol.direct.split_controls import split_form
from epicontrol.direct.task import Task
from epicontrol.model.problem import Problem, formulation_of
from epicontrol.numerics.functions import peak
from epicontrol.shooting.descent import Descent
from epicontrol.shooting.solver import shoot
from epicontrol.solution.solution import Solution
from epicontrol.verify.certify import Certificate, certify
from epicontrol.verify.minimum import minimum_gap
from epicontrol.verify.probes import policy_of

_MOST_RESTARTS = 3
_ROUGHLY_RIGHT = 0.1  # the error below which a result that reached a limit is no false lead
_MOST_ORDERS = 14  # in which the dates are tried
# A first solution with controls and a cost below these shares of the range and of the start's cost may be
# zero.
_AT_REST, _NO_COST = 1e-3, 1e-3


def solve_direct(problem: Problem, budget: Budget, options: Options) -> Solution:
    """A verified solution, or a `SolveError` that says why there is none."""
    formulation = formulation_of(problem)
    refuse_infeasible_start(formulation)
    if options.mesh is not None:
        refuse_if_too_large(len(options.mesh) - 1, options.degree, len(formulation.states))
    with np.errstate(all="ignore"):
        task = Task(formulation, options, budget, Starts(formulation, options.guess))
        try:
            found = _with_free_dates(task) or _with_split_controls(task) or _solve(task, _MOST_RESTARTS)
        except SolveError as error:
            raise explained(problem, error, budget) from None
        found, others = best_of_several(task, found)
        enumerated = options.best_of_levels is not None and options.best_of_levels(
            found.certificate.candidate
        )
        return solution_of(problem, found, budget, others, enumerated)


def _with_free_dates(task: Task) -> Found | None:
    """Solve with each free date as the boundary of a phase.

    None if there is none, or if that does not work.
    """
    problem, budget = task.problem, task.budget
    if not free_dates(problem) or not task.options.refine:
        return None
    dates, failed, strides = promising_dates(task), None, Strides(problem)
    for _ in range(_MOST_ORDERS):
        form = rescaled(guessing(problem, dates))
        options = replace(task.options, guess={}, local=True)
        found = _solve(Task(form.problem, options, budget, Starts(form.problem, {})), _MOST_RESTARTS)
        with budget.phase("verify"):
            verdict = certify(
                problem, form.restored(found.certificate.candidate), budget.tol, local=task.options.local
            )
        failed = Redated(found, verdict, form)
        if not verdict.failure:
            return failed
        reached = policy_of(problem, verdict.candidate).constants
        if verdict.better:
            dates = verdict.better.constants
        elif form.pressed(found.certificate.candidate):  # try the other order
            dates = strides.beyond(dates, reached)
        else:
            break
    assert failed is not None
    raise Unsolved(failed.certificate.failure, last=failed)


def _with_split_controls(task: Task) -> Found | None:
    """Solve with each control under an `abs` in two parts.

    None if there is none, or if that does not work.
    """
    options = task.options
    if options.guess or not options.refine or not (form := split_form(task)) or prefers_shooting(task):
        return None
    parts = Task(form.problem, replace(options, route="collocation"), task.budget, Starts(form.problem, {}))
    try:
        found = _solve(parts, _MOST_RESTARTS)
    except Unsolved as error:
        if error.status != "limit":
            return None
        last = form.rejoined(error.last) if isinstance(error.last, Result) else None
        raise Unsolved(str(error), error.status, last) from None
    assert isinstance(found, Result)
    result = certified(form.rejoined(found))
    return None if result.failure else result


def _solve(task: Task, restarts: int) -> Found:
    """A result whose certificate holds. Raises `Unsolved`, with the best result that failed."""
    failed: Found | None = None
    unsettled: Found | None = None
    found: Found
    stopped, limit = "no start", ""
    for strategy in strategies_for(task):
        try:
            for guess in strategy(task):
                if isinstance(guess, Result):
                    found = guess
                elif isinstance(guess, Descent):
                    found = shoot(task.problem, guess, task.budget, task.options.local)
                    if found.stuck and prefers_shooting(task):
                        raise out_of_reach(found.certificate)
                elif (first := guess.outcome.solved) is None:
                    refuse_if_diverging(guess.setup, guess.outcome)
                    stopped = guess.outcome.status
                    if guess.outcome.iterate is None:
                        continue
                    # IPOPT may circle an optimum without settling. The certificate says if that will do.
                    found = estimate(guess.setup, guess.outcome.iterate)
                    if found.errors.states.max() > task.budget.tol or (found := certified(found)).failure:
                        unsettled = nearer_to_verified(unsettled, found)
                        continue
                elif restarts and (concave := newly_concave(task.problem, first, guess.setup.types)).any():
                    return _solve(replace(task, chorded=concave | guess.setup.types.chorded), restarts - 1)
                else:
                    found = _doing_nothing(task, first) or finish(guess.setup, first)
                verdict = found.certificate
                if not verdict.failure:
                    return found
                if verdict.better:
                    refuse_if_unbounded(verdict.candidate)
                failed = nearer_to_verified(failed, found)
                if verdict.better and restarts and not (task.options.near_guess and verdict.crosses_jump):
                    return _solve(_restarted(task, verdict), restarts - 1)
                if verdict.hopeless or verdict.crosses_jump or not task.options.refine:
                    raise Unsolved(verdict.failure, last=found)
        except SolveError as error:
            if error.status != "limit":
                raise
            last = getattr(error, "last", None)
            # The estimates that asked for more intervals err on the safe side.
            if (
                isinstance(last, Result)
                and task.budget.remaining > 0
                and not (tried := certified(last)).failure
            ):
                return tried
            failed, limit = nearer_to_verified(failed, last), str(error)
            # A false lead can outgrow any mesh. One that is roughly right needs that mesh from any start.
            if task.budget.remaining <= 0 or last is None or roughly_known_error(last) < _ROUGHLY_RIGHT:
                break
    if limit:
        raise Unsolved(limit, "limit", failed or unsettled)
    raise Unsolved(
        failed.certificate.failure if failed else f"IPOPT did not converge; it last stopped with {stopped}",
        last=failed or unsettled,
    )


def _restarted(task: Task, refuted: Certificate) -> Task:
    """The task from the policy that refuted a result."""
    assert refuted.better is not None
    options = replace(task.options, guess=refuted.better.as_guess(task.problem), near_guess=True)
    unchorded = np.zeros(len(task.problem.controls), dtype=bool)
    return Task(task.problem, options, task.budget, Starts(task.problem, options.guess), unchorded)


def _doing_nothing(task: Task, first: Iterate) -> Result | None:
    """If no control at no cost is optimal, every scale shrinks without end. So that is tested directly."""
    problem, numbers, budget = task.problem, task.problem.numbers, task.budget
    rest = np.clip(0.0, numbers.lower, numbers.upper)
    if (
        first.at_nodes.u.shape[1] != len(rest)
        or abs(first.objective) > _NO_COST * abs(task.starts.best.cost) + 1e-12
    ):
        return None
    if not numbers.ranges.any() or (peak(first.at_nodes.u - rest) > _AT_REST * numbers.ranges).any():
        return None
    at_rest = problem.replace(dict(zip(problem.controls, rest)))
    held = Task(at_rest, replace(task.options, guess={}), budget, Starts(at_rest, {}))
    simulated = first_solution(held.setup, held.starts.best).solved
    if simulated is None:
        return None
    result = finish(held.setup, simulated)
    result = certified(replace(result, setup=replace(result.setup, target=problem)))
    # Beside a cost of zero, any saving at all is large.
    exact = not result.failure and minimum_gap(result.certificate.candidate).total <= 1e-6 * budget.tol
    return result if exact else None
