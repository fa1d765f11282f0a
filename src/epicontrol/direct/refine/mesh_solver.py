"""Getting IPOPT to converge on one mesh: from a simulation, or from the solution on another mesh."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.direct.nlp import ipopt, newton
from epicontrol.direct.nlp.ipopt import Outcome
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.mesh import Mesh, Mode
from epicontrol.direct.nlp.scaling import scales_of
from epicontrol.direct.nlp.transcription import Transcription
from epicontrol.direct.refine.control_law import ControlLaw
from epicontrol.direct.refine.setup import Setup
from epicontrol.numerics.functions import Array
from epicontrol.solution.sizes import state_floor, state_sizes
from epicontrol.verify.replay import SLACK

SPURIOUS = "a state that cannot be negative went negative"
_NEGATIVE = 1e-2  # of the state's size: more than the error of any mesh that resolves it at all
_NO_GAIN = 1e-3  # of the cost
_ACTIVE_SET_STEPS = 6
_SETTLED = 1e-2  # of a control's size; what mismatch remains, the next mesh removes
_DIVERGING = 10.0  # a mismatch of so many control sizes means that Newton's method has left its basin
_MOST_ACTIVE_SET_FAILURES = 2
_FIRM = 1e-6  # below this share of its largest curvature, H does not tell a control where to go
_NEAR_CONSTRAINT, _MARGINAL = 1e-2, 1e-4  # relative excess of a mixed constraint


def solve_first(setup: Setup, guess: Iterate, profile: Mapping[str, Any], *, accurate: bool) -> Outcome:
    """Solve from a guess that has no multipliers. Unless `accurate`, the result is only provisional."""
    outcome = _by_newton(setup, guess, None if accurate else profile["acceptable_tol"])
    outcome = outcome or _unless_spurious(setup, _run(setup, _transcribe(setup, guess), profile))
    return Outcome(outcome.iterate and replace(outcome.iterate, provisional=not accurate), outcome.status)


def solve_thoroughly(setup: Setup, guess: Iterate, brief: bool = False) -> Outcome:
    """Solve to full accuracy with the interior-point method, which needs no multipliers to start from."""
    return _run(setup, _transcribe(setup, guess), ipopt.BRIEF if brief else ipopt.THOROUGH)


def solve_on(setup: Setup, previous: Iterate, mesh: Mesh, tentative: bool = False) -> Outcome:
    """The solution on `mesh` that lies near `previous`. A `tentative` mesh may well have none."""
    guess = previous.on(mesh)
    outcome = solve_by_active_set(setup, guess)
    if outcome.solved and math.isclose(outcome.solved.objective, previous.objective, rel_tol=_NO_GAIN):
        return outcome  # if a state is negative, that is the error of a fast layer, which refining removes
    if outcome.solved or setup.hasty or (tentative and outcome.status == ipopt.INFEASIBLE):
        return _unless_spurious(setup, outcome)
    guess = replace(guess, active_set_failures=guess.active_set_failures + 1)
    outcome = _unless_spurious(setup, solve_thoroughly(setup, guess, brief=tentative))
    if not outcome.solved:
        return outcome
    polished = solve_by_active_set(setup, outcome.solved)
    if polished.solved:
        return _unless_spurious(setup, polished)
    return Outcome(replace(outcome.solved, active_set_failures=guess.active_set_failures + 1), outcome.status)


def solve_by_active_set(setup: Setup, guess: Iterate, brief: bool = False) -> Outcome:
    """Solve from a nearby solution, with the bounds that will be active decided beforehand.

    A barrier holds a control off a bound whose multiplier is small, and converges slowly there. So each
    control value is either fixed at its bound or left unbounded, and IPOPT takes plain Newton steps. This is
    a primal-dual active set method.
    """
    if not guess.active_set_failures and (quick := _by_newton(setup, guess)):
        return quick
    law, earlier = control_law(setup, guess), np.inf
    for _ in range(_ACTIVE_SET_STEPS):
        nlp = _transcribe(setup, law.iterate)
        decided = np.zeros(nlp.nodal_variables.shape, dtype=bool)
        if guess.active_set_failures < _MOST_ACTIVE_SET_FAILURES:
            decided = _decide_bounds(nlp, law)
        patient = ipopt.HASTY_WARM if setup.hasty else ipopt.PATIENT_WARM
        outcome = _run(setup, nlp, ipopt.WARM if brief or decided.any() else patient)
        if not outcome.solved:
            return outcome
        law = control_law(setup, outcome.solved)
        mismatch = _mismatch(law)[decided].max(initial=0.0)
        if mismatch <= _SETTLED:
            return outcome
        if not mismatch < min(earlier, _DIVERGING):
            break
        earlier = mismatch
    return Outcome(outcome.iterate, "an active set that does not settle")


def control_law(setup: Setup, iterate: Iterate) -> ControlLaw:
    return ControlLaw(iterate, setup.types.linear, noise=max(SLACK * setup.budget.tol, 1e-8))


def _by_newton(setup: Setup, guess: Iterate, rough_tol: float | None = None) -> Outcome | None:
    """The quick way, for a plain problem. None if it is IPOPT's turn, as when it has been given options."""
    types = setup.types
    if setup.options.ipopt or types.concave.any() or not newton.applies(guess):
        return None
    iterate = newton.run(
        guess, types.dormant, rough_tol or ipopt.sufficient_for(setup.budget.tol)["tol"], setup.budget
    )
    outcome = _unless_spurious(setup, Outcome(iterate, ipopt.SOLVED))
    return outcome if outcome.solved else None


def _transcribe(setup: Setup, guess: Iterate) -> Transcription:
    with setup.budget.phase("build"):
        nlp = Transcription(guess, scales_of(guess, setup.types.dormant), setup.budget.tol)
    if setup.held_nonnegative is not None and guess.mesh.has(Mode.STEP, Mode.RAMP).any():
        nlp.lower[nlp.state_variables[1:, setup.held_nonnegative]] = 0.0
    return nlp


def _run(setup: Setup, nlp: Transcription, profile: Mapping[str, Any]) -> Outcome:
    options, dormant = setup.options, setup.types.dormant
    accuracy = {} if options.refine else ipopt.sufficient_for(setup.budget.tol)
    if setup.held_nonnegative is not None and nlp.mesh.has(Mode.STEP, Mode.RAMP).any():
        profile = {**profile, **({} if "mu_strategy" in profile else ipopt.ADAPTIVE)}
    outcome = ipopt.run(nlp, profile, {**accuracy, **options.ipopt}, setup.budget)
    if outcome.iterate and dormant.any():  # rounding would seed an epidemic that does not exist
        return Outcome(outcome.iterate.without(dormant), outcome.status)
    return outcome


def _unless_spurious(setup: Setup, outcome: Outcome) -> Outcome:
    """On a coarse mesh the NLP can take the infected below zero, and gain from letting them grow there."""
    iterate = outcome.solved
    if iterate is None or setup.nonnegative is None:
        return outcome
    states = iterate.at_nodes.x
    if states.min() >= 0:
        return outcome
    depth = _NEGATIVE * state_sizes(states, state_floor(iterate.raw))
    negative = (states.min(axis=0) < -depth) & (iterate.numbers.initial >= 0)
    return (
        Outcome(iterate, SPURIOUS) if negative.any() and (negative & setup.nonnegative()).any() else outcome
    )


def _mismatch(law: ControlLaw) -> Array:
    """How far each control value is outside its bounds, or else from where H wants it: (nodes, controls)."""
    iterate, numbers = law.iterate, law.iterate.numbers
    outside = np.abs(iterate.raw_controls - iterate.at_nodes.u)
    off_target = np.abs(np.clip(law.at_nodes.target, numbers.lower, numbers.upper) - iterate.raw_controls)
    return np.asarray(np.where(outside > 0, outside, off_target) / law.sizes)


def _decide_bounds(nlp: Transcription, law: ControlLaw) -> Array:
    """Fix or free the control values of `nlp` for which H is firm. Returns which: (nodes, controls)."""
    _, curvature, target = law.at_nodes
    numbers, variables = law.iterate.numbers, nlp.nodal_variables
    decided = (variables >= 0) & (curvature > _FIRM * curvature.max(axis=0)) & ~law.coupled
    incidence = nlp.problem.equations.control_incidence
    if incidence.any():
        pressure = law.pressure(law.iterate.at_nodes)
        decided &= ~((pressure > -_NEAR_CONSTRAINT) @ incidence)
        _decide_marginal_rows(nlp, pressure, law.regular_constraints)
    low = variables[decided & (target < numbers.lower)]
    high = variables[decided & (target > numbers.upper)]
    fixed, values = np.concatenate([low, high]), np.concatenate([nlp.lower[low], nlp.upper[high]])
    nlp.lower[variables[decided]], nlp.upper[variables[decided]] = -np.inf, np.inf
    nlp.lower[fixed] = nlp.upper[fixed] = nlp.start[fixed] = values
    return np.asarray(decided)


def _decide_marginal_rows(nlp: Transcription, pressure: Array, regular: Array) -> None:
    """The same for a mixed constraint, at the points where it is only just active or inactive."""
    spans = nlp.mesh.spans[:, None] / nlp.mesh.spans.mean()
    rows = nlp.path_rows
    marginal = regular & (np.abs(pressure) < np.minimum(_MARGINAL / spans, _NEAR_CONSTRAINT))
    marginal &= nlp.row_lower[rows] < nlp.row_upper[rows]
    nlp.row_lower[rows[marginal]] = np.where(pressure[marginal] > 0, 0.0, -np.inf)
    nlp.row_upper[rows[marginal]] = np.where(pressure[marginal] > 0, 0.0, np.inf)
