"""Levenberg and Marquardt's method on one mesh. Each trial solves the state equations before it is judged.

IPOPT lets its iterates leave the state equations. Where a state is nearly used up, or a cap is ridden with
a linear control, their multipliers then mean nothing, and it wanders.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.stagewise.program import Program
from epicontrol.direct.stagewise.stages import Course, Policy, Slopes
from epicontrol.direct.stagewise.subproblem import Model, Step, best_step
from epicontrol.numerics.functions import Array

_MOST_ITERATIONS = 8  # then the mesh is looked at again
_NO_SAVING = 0.2  # of what the choices may still be able to save, for what the next step would
_MOST_REJECTIONS, _SHORTER = 8, 0.3
_ACCEPTED, _GOOD = 0.01, 0.5  # of the saving that the model expects
_EASING, _STIFFENING, _LEAST_DAMPING = 3.0, 10.0, 1e-7
_STATE_ACCURACY, _FINEST = 1e-4, 1e-12  # of the accuracy, and at the most
_MERIT_ROUNDING = 1e-13
_KEPT = 0.1  # of its planned distance from a bound, whatever the feedback asks for


class Minimum(NamedTuple):
    """Where the iteration ended. `unsettled` is what each interval's controls could still save."""

    iterate: Iterate
    unsettled: Array
    damping: float
    converged: bool


def minimise(program: Program, damping: float, budget: Budget) -> Minimum | None:
    """None if the state equations cannot be solved for the guess."""
    stages, course = program.stages, program.first_course()
    fixed = np.zeros((len(course.states), stages.size - stages.carried, 1 + stages.size))
    held = Policy(course.unknowns[-1, stages.constants], fixed, np.zeros((2, *course.unknowns.shape)), 0.0)
    if (solved := _followed(program, course, stages.slopes(course), held)) is None:
        return None
    course, multipliers, gains, converged = (
        solved,
        program.rows.first_multipliers(solved, program.barrier, program.accuracy),
        None,
        False,
    )
    slopes, enough = stages.slopes(course), program.accuracy + 2 * program.softness
    for _ in range(_MOST_ITERATIONS):
        budget.require_time()
        budget.counts["iterations"] += 1
        model = program.model(course, slopes, program.prices(course, slopes, multipliers, gains))
        step = best_step(model, program.barrier, multipliers, damping)
        if step is not None and step.saving < _NO_SAVING * enough:
            unsettled = program.unsettled(course, program.prices(course, slopes, multipliers))
            converged = unsettled.sum() < enough
        if converged or not (taken := _taken(program, course, slopes, model, step, multipliers)):
            break
        course, multipliers, gains, damping = taken
        slopes = stages.slopes(course)
    prices = program.prices(course, slopes, multipliers)
    unsettled = program.unsettled(course, prices)
    return Minimum(program.iterate(course, prices, multipliers), unsettled[:-1], damping, converged)


def _taken(
    program: Program, course: Course, slopes: Slopes, model: Model, step: Step | None, multipliers: Array
) -> tuple[Course, Array, Array, float] | None:
    """The course, the multipliers, the gains and the damping after `step`, or after a shorter one."""
    merit, stages = program.merit(course), program.stages
    for _ in range(_MOST_REJECTIONS):
        if step is None:
            break
        for length in (1.0, _SHORTER):
            planned = length * step.change
            spare = np.array([np.minimum(planned, 0), np.maximum(planned, 0)]) - model.room
            room = model.room + _KEPT * np.where(np.isfinite(spare), spare, 0.0)
            constants = (course.unknowns + planned)[-1, stages.constants]
            trial = _followed(program, course, slopes, Policy(constants, step.gains, room, length))
            if trial is None:
                continue
            saving = merit - program.merit(trial) + _MERIT_ROUNDING
            if saving > _ACCEPTED * length * step.saving:
                factor = _EASING if length < 1 else 1 / _EASING if saving > _GOOD * step.saving else 1.0
                return (
                    trial,
                    multipliers + length * (step.multipliers - multipliers),
                    step.gains,
                    max(factor * step.damping, _LEAST_DAMPING),
                )
        step = best_step(model, program.barrier, multipliers, _STIFFENING * step.damping)
    return None


def _followed(program: Program, course: Course, slopes: Slopes, policy: Policy) -> Course | None:
    accuracy = max(_STATE_ACCURACY * program.accuracy, _FINEST)
    try:
        return program.stages.follow(course, slopes, policy, program.state_sizes(course), accuracy)
    except np.linalg.LinAlgError:
        return None
