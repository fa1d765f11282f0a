"""Single shooting to a verified optimum: descend, certify, and refine the controls where the gap is."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.dynamics.breakpoints import scheduled_breaks
from epicontrol.dynamics.ode import SAMPLES, resolved_response
from epicontrol.dynamics.poles import PoleError
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import Piecewise, cut_evenly, pieces_for_gaps, with_anchors
from epicontrol.shooting.arcs import sampled_arcs
from epicontrol.shooting.descent import Descent, descend
from epicontrol.shooting.riding import bent, curved_limits
from epicontrol.solution.arcs import Arc
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.constraints import path_peaks
from epicontrol.solution.sizes import cost_size
from epicontrol.verify.certify import Certificate, certify
from epicontrol.verify.probes import Policy
from epicontrol.verify.replay import CONSTRAINT_SAMPLES, SLACK

FIRST_INTERVALS = 16
_MOST_ROUNDS = 12
_FIRST_ACCURACY = 1e-4
_FINAL_ACCURACY = 0.03  # of tol
_MOST_GRADIENTS = 300  # on one mesh
_AIM = 0.25  # of tol, for the gap on the next mesh
_MOST_PIECES = 5  # by trial: fewer cost a round more, and more make the last mesh too fine
_BENDS, _NEARLY_MET = 3, 1e-2  # each moves the states a little, and so calls for the next
_OVERRULING = 1e3  # the penalty, over the cost
_STILL_FALLING = 0.9


@dataclass(frozen=True)
class Shot:
    """Where the descent ended, and the certificate's verdict on that.

    stuck : it ended where no small change brings it nearer to meeting the constraints.
    """

    descent: Descent
    certificate: Certificate
    stuck: bool = False

    @property
    def costate_error(self) -> float:
        """The costates are exact for this control, whose own error is the root of the cost's."""
        return float(np.sqrt(self.certificate.gap))

    def arcs(self) -> dict[str, tuple[Arc, ...]]:
        return sampled_arcs(self.certificate.candidate, self.descent.policy.controls)


def first_breaks(problem: Formulation, policy: Policy, count: int = FIRST_INTERVALS) -> Array:
    end = float(policy.controls.breaks[-1])
    fixed = problem.settled(policy.constants, end)
    return with_anchors(np.linspace(0.0, end, count + 1), scheduled_breaks(fixed.equations, fixed.numbers))


def shoot(problem: Formulation, descent: Descent, budget: Budget, local: bool) -> Shot:
    """Go on from `descent` until the certificate holds, or it is clear that it will not."""
    accuracy, tol, breaks, shot = _FIRST_ACCURACY, budget.tol, descent.policy.controls.breaks, None
    for _ in range(_MOST_ROUNDS):
        try:
            wanted = max(accuracy, _FINAL_ACCURACY * tol)
            if shot or not (descent.converged and descent.accuracy <= wanted):
                descent = descend(problem, descent, breaks, wanted, _MOST_GRADIENTS, budget)
            with budget.phase("verify"):
                candidate = _candidate(problem, descent, tol)
                verdict = certify(problem, candidate, tol, local=local, own_costates=True)
        except PoleError as pole:
            raise Unsolved(pole.cause(problem.numbers.start), last=shot) from None
        except IntegrationError:
            raise Unsolved(
                "the simulation broke down under the controls that were tried", last=shot
            ) from None
        except SolveError as error:
            raise Unsolved(str(error), error.status, shot) from None
        stuck = shot is not None and _is_stuck(shot.descent, descent)
        shot, breaks = Shot(descent, verdict, stuck), _refined(descent, candidate, verdict, tol)
        budget.counts["rounds"] += 1
        budget.report(f"{len(descent.policy.controls.widths)} intervals: {verdict.failure or 'verified'}")
        if not verdict.failure or verdict.hopeless or stuck or len(breaks) > budget.max_intervals + 1:
            break
        accuracy = min(accuracy, verdict.accuracy) / 30
        if verdict.better:
            descent = replace(descent, policy=verdict.better)
            breaks = breaks * verdict.better.controls.breaks[-1] / breaks[-1]
    assert shot is not None
    return shot


def _is_stuck(before: Descent, after: Descent) -> bool:
    """Whether a violation has stayed on a finer mesh, though the penalty leaves the cost no say."""
    overruled = after.penalty.max(initial=0.0) * after.violation**2 > _OVERRULING
    return bool(overruled and after.violation > _STILL_FALLING * before.violation)


def _candidate(problem: Formulation, descent: Descent, tol: float) -> Candidate:
    """The policy with its states, on breaks that resolve them. The certificate supplies the costates."""
    policy, e = descent.policy, problem.equations
    fixed = problem.settled(policy.constants, float(policy.controls.breaks[-1]))
    accuracy, limits = float(np.clip(1e-3 * tol, 1e-12, 1e-8)), curved_limits(problem)

    def simulated(controls: Piecewise) -> Candidate:
        controls, response = resolved_response(e, fixed.numbers, controls, accuracy)
        states = Piecewise.through(controls.breaks, SAMPLES, response.states)
        unknown = Piecewise.constant(controls.breaks, np.zeros(e.x.numel()))
        return Candidate(
            fixed, response.objective, states, controls, unknown, descent.multipliers.on(controls.breaks)
        )

    candidate = simulated(policy.controls)
    for _ in range(_BENDS if limits.any() and descent.violation < _NEARLY_MET else 0):
        candidate = simulated(bent(candidate, limits))
    return candidate


def _refined(descent: Descent, candidate: Candidate, verdict: Certificate, tol: float) -> Array:
    """Finer breaks where a better control would save most, and where a constraint is broken between nodes."""
    breaks = descent.policy.controls.breaks
    firsts = np.searchsorted(candidate.states.breaks, breaks[:-1])
    pieces = np.ones(len(firsts))
    if verdict.gaps is not None and len(verdict.gaps):
        pieces = pieces_for_gaps(np.add.reduceat(verdict.gaps, firsts), _AIM * tol)
    e = candidate.equations
    if e.of_kind("path") and verdict.replay.sizes:
        excess = e.along(*candidate.inputs(CONSTRAINT_SAMPLES).primal).path_excess
        missed, _ = path_peaks(e, excess, CONSTRAINT_SAMPLES)
        worth = np.abs(candidate.masses()).sum(axis=(0, 1)) / cost_size(candidate)
        weighted = (missed * np.maximum(worth, 1 / (SLACK * verdict.replay.sizes["path"]))).max(axis=1)
        pieces = np.maximum(pieces, (np.maximum.reduceat(weighted, firsts) / (_AIM * tol)) ** (1 / 3))
        # A multiplier that reaches over the end of its arc is charged for the slack there.
        slack = np.abs(excess).reshape(len(missed), len(CONSTRAINT_SAMPLES), -1).min(axis=1)
        charged = (np.abs(candidate.masses()).sum(axis=1) * slack).sum(axis=1) / cost_size(candidate)
        pieces = np.maximum(pieces, np.sqrt(np.add.reduceat(charged, firsts) / (_AIM * tol)))
    return cut_evenly(breaks, np.clip(np.ceil(pieces - 0.2), 1, _MOST_PIECES).astype(int))
