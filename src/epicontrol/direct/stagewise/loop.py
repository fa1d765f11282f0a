"""From a rough solution to the certificate, with the accuracy raised tenfold whenever a mesh has settled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.direct.initial_guess import Start
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.mesh import Mesh, Mode, Phase
from epicontrol.direct.nonnegative import nonnegative_states
from epicontrol.direct.refine.error_estimates import estimate_errors
from epicontrol.direct.refine.loop import Result, certified, estimate, within_limit
from epicontrol.direct.refine.mesh_solver import control_law
from epicontrol.direct.refine.setup import Setup
from epicontrol.direct.stagewise.meshes import Plan, next_plan
from epicontrol.direct.stagewise.newton import Minimum, minimise
from epicontrol.direct.stagewise.program import Program
from epicontrol.direct.stagewise.ramps import with_levels_as_controls, with_slopes_as_controls
from epicontrol.direct.stagewise.rows import Goal
from epicontrol.direct.stagewise.stages import Stages
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.verify.minimum import minimum_gap
from epicontrol.verify.replay import SLACK

# The states need some degrees more than the controls, or a control could gain by ringing.
_DEGREE, _ORDER = 4, 2
FIRST_INTERVALS = 40
_FIRST_ACCURACY, _SHARPENING = 1e-3, 10.0
_FINAL_ACCURACY, _FINAL_SHARPENING = 0.5, 1.5  # of tol, and from there on
_FINEST_ACCURACY = 0.01  # of tol
_MOST_ROUNDS, _MOST_UNSETTLED_ROUNDS = 100, 30
# If the certificate's gap is so many times ours, only this share of it is blamed on where it shows.
_DISAGREEMENT, _BLAME = 2.0, 0.1
_SHARE_OF_TIME = 0.8  # of what is left, so that the ways after this one get their turn
_MOST_ATTEMPTS = 6
_HOPELESS = 100.0  # an error that no mesh will mend
_ROUNDS_TO_RECOVER = 4  # from a start that breaks the constraints, whose multipliers are huge until then
_SOFTNESS, _MOST_SOFTNESS = 3e-3, 3.0  # times the root of the accuracy, and times the accuracy; by trial
_SOFT_GAP = 2 * (_ORDER + 1)  # times the softness: one for each bound on a control's coefficients
_WORTH_TRYING = 3.0  # times tol


def applies(setup: Setup) -> bool:
    """It is for linear controls. The stages know no events, and no control that is held over periods."""
    e, numbers = setup.problem.equations, setup.problem.numbers
    return bool(setup.types.linear.any()) and not e.events and not numbers.every.any()


def solve_stagewise(setup: Setup, simulation: Start) -> Result | None:
    """The last result, verified or not. None if there is none. Raises `Unsolved` if time runs out."""
    budget, start = setup.budget, with_slopes_as_controls(replace(simulation, problem=setup.problem))
    stages = Stages(start.problem, nonnegative_states(start.problem, start.states), _DEGREE, _ORDER)
    phase = Phase(tuple(Mode.RAMP if mode is Mode.STEP else mode for mode in setup.types.phase.modes))
    guess = start.on(start.mesh(_DEGREE, FIRST_INTERVALS, phase))
    iterate = replace(guess, objective=guess.equations.sign * start.cost)
    plan, result = Plan.first(iterate), None
    accuracy, damping, unsettled_rounds = _FIRST_ACCURACY, 1.0, 0
    own_budget = budget.shorter(_SHARE_OF_TIME)
    for _ in range(_MOST_ROUNDS):
        goal = Goal(accuracy, _softness(accuracy, budget.tol))
        try:
            minimum = _minimum(stages, iterate, plan, goal, damping, own_budget)
        except SolveError as error:
            if budget.remaining > 0:  # another way may need less time, or fewer intervals
                break
            raise Unsolved(str(error), error.status, result) from None
        if minimum is None:
            break
        iterate, damping = minimum.iterate, minimum.damping
        result = estimate(setup, with_levels_as_controls(iterate, setup.problem))
        errors = result.errors if result.iterate is iterate else estimate_errors(control_law(setup, iterate))
        gaps = minimum_gap(iterate.candidate).by_interval
        worst = max(errors.states.max() / SLACK, gaps.sum(), errors.violations.max())
        if worst < _WORTH_TRYING * budget.tol:
            result = certified(result)
            if result.is_final:
                break
            if (measured := result.certificate.gaps) is not None and len(measured):
                if measured.sum() > _DISAGREEMENT * gaps.sum():
                    # The costates are wrong somewhere, and that shows as a gap at all earlier times.
                    errors = replace(errors, states=np.maximum(errors.states, errors.costates / SLACK))
                    measured = measured * _BLAME
                gaps = np.maximum(gaps, measured)
        unsettled_rounds = 0 if minimum.converged else unsettled_rounds + 1
        if (
            unsettled_rounds > _MOST_UNSETTLED_ROUNDS
            or not errors.states.max() < _HOPELESS
            or (not worst < _HOPELESS and not 0 < unsettled_rounds <= _ROUNDS_TO_RECOVER)
            or accuracy < _FINEST_ACCURACY * budget.tol
        ):
            break
        if minimum.converged:
            accuracy = max(
                accuracy / _SHARPENING, min(_FINAL_ACCURACY * budget.tol, accuracy / _FINAL_SHARPENING)
            )
        # No mesh mends the gap that the soft barrier leaves.
        gaps = np.maximum(gaps - _SOFT_GAP * goal.softness * iterate.mesh.widths / iterate.numbers.end, 0.0)
        plan = next_plan(iterate, errors, gaps, minimum.unsettled, _ORDER, accuracy)
    return result


def _softness(accuracy: float, tol: float) -> float:
    """It falls more slowly than the accuracy at first, and is gone when the certificate is in reach."""
    return (
        min(_SOFTNESS * accuracy**0.5, _MOST_SOFTNESS * accuracy) if accuracy > _WORTH_TRYING * tol else 0.0
    )


def _minimum(
    stages: Stages, last: Iterate, plan: Plan, goal: Goal, damping: float, budget: Budget
) -> Minimum | None:
    """On the planned mesh.

    If its equations cannot be solved from `last`, from a simulation on a finer one.
    """
    guess = last.on(within_limit(plan.mesh, budget, None))
    for _ in range(_MOST_ATTEMPTS):
        if minimum := minimise(Program(stages, guess, plan.masses, plan.anchors, goal), damping, budget):
            return minimum
        if (rough := _simulated_on(guess, plan.mesh)) is None:
            break
        plan = plan.cut_where_rough(rough, last)
        if (states := _simulated_on(guess, within_limit(plan.mesh, budget, None))) is None:
            break
        guess = replace(last.on(plan.mesh), states=states)
    return None


def _simulated_on(iterate: Iterate, mesh: Mesh) -> Piecewise | None:
    """The states under the iterate's controls, as polynomials of a high degree on `mesh`."""
    simulation = Start.following(iterate.problem, Start.of(iterate.on(mesh)).policy)
    return simulation.states.on(mesh.breaks) if simulation else None
