"""The loop of the direct method: estimate the errors, certify or remesh, and solve again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.direct.nlp import pins
from epicontrol.direct.nlp.ipopt import Outcome
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.mesh import Mesh
from epicontrol.direct.refine.chords import chattering
from epicontrol.direct.refine.control_law import ControlLaw
from epicontrol.direct.refine.divergence import refuse_if_bursting, refuse_if_diverging
from epicontrol.direct.refine.error_estimates import ErrorEstimates, estimate_errors
from epicontrol.direct.refine.mesh_solver import control_law, solve_by_active_set, solve_on
from epicontrol.direct.refine.phases import pulls_away, without_empty_phases
from epicontrol.direct.refine.remesh import adjusted, guards_after_dates, guards_after_knots, redistributed
from epicontrol.direct.refine.setup import Setup
from epicontrol.numerics.functions import Array, distinct
from epicontrol.solution.sizes import cost_size
from epicontrol.verify.certify import Certificate, certify
from epicontrol.verify.replay import SLACK

_MOST_ROUNDS, _MOST_ROUGH_ROUNDS = 30, 6
_EARLY_ROUNDS = 3  # so long, the mesh is refined for the costates too, which saves rounds later
_WORTH_TRYING = 1e3  # times what is allowed
# The bounded effort for the costates: so many rounds, up to so many times the intervals and a few more.
_POLISH_ROUNDS, _POLISH_GROWTH, _POLISH_INTERVALS = 3, 2, 30
_POLISH_WORK = 3000  # intervals times states squared, from which a round takes half a second
_MOST_TENTATIVE_ROUNDS = 6
_USUAL = 0.8  # the quantile of the intervals' errors
_WRONG_ARCS = "the arcs could not be identified"
_FRESH_ROUNDS = 8  # until then, a mesh that is far off is drawn anew instead of being mended
_HOPEFUL_ROUNDS = 4  # until then, moving a break onto a junction is trusted to mend its interval
_FAR_OFF = 100.0  # times tol
_GAP_SHARE = 0.5  # of tol; the rest is left for the error in the cost
# On singular and constrained arcs the control is in effect a derivative, and refining too far makes it noisy.
_SMOOTH_ENOUGH = 2e-3
_FINEST_COSTATES = 1e-9  # IPOPT's multipliers are no better
# An error that grows this much along the horizon cannot be refined away.
_UNSTABLE = 3e3
_STALLED = 0.7  # a gap that two finer meshes have not lowered to this share is real


@dataclass(frozen=True)
class Result:
    """An iterate with its estimated errors, and the certificate's verdict on it."""

    setup: Setup
    law: ControlLaw
    errors: ErrorEstimates
    certificate: Certificate

    @property
    def iterate(self) -> Iterate:
        return self.law.iterate

    @property
    def failure(self) -> str:
        """Why the iterate is not verified; empty if it is."""
        return self.certificate.failure

    @property
    def is_final(self) -> bool:
        """Whether no other mesh would change the verdict."""
        verdict = self.certificate
        return not self.failure or verdict.better is not None or verdict.hopeless or bool(verdict.replay.pole)

    def failing(self, reason: str) -> Result:
        return replace(self, certificate=replace(self.certificate, failure=reason))


@dataclass(frozen=True)
class _Demands:
    """What the certificates so far have taught the loop.

    strictness : the share of tol that the local errors of the states may have.
    shortfall : the last replay's error, as a multiple of what is allowed.
    gaps : the optimality gaps measured so far.
    """

    strictness: float = 1.0
    shortfall: float = 0.0
    gaps: tuple[float, ...] = ()

    @property
    def seems_unstable(self) -> bool:
        return self.shortfall > _UNSTABLE or self.strictness < 1 / _UNSTABLE

    @property
    def stalled(self) -> bool:
        return len(self.gaps) > 2 and self.gaps[-1] > _STALLED * self.gaps[-3]

    def after(self, failed: Result, tol: float, tighten: bool) -> _Demands:
        """`tighten` says that the estimates saw nothing wrong, so that they must be held to more."""
        verdict = failed.certificate
        shortfall = max(verdict.replay.shortfall(tol), 1.0)
        reached = np.clip(failed.errors.states.max() / tol, 1e-3 * self.strictness, self.strictness)
        return replace(
            self,
            strictness=reached / np.clip(3 * shortfall, 3, 100) if tighten else self.strictness,
            shortfall=shortfall,
            gaps=(*self.gaps, verdict.gap) if np.isfinite(verdict.gap) else self.gaps,
        )


def estimate(setup: Setup, iterate: Iterate) -> Result:
    """The iterate with its errors, not yet certified."""
    law = control_law(setup, iterate)
    errors = estimate_errors(law)
    setup.budget.counts["rounds"] += 1
    setup.budget.report(f"{iterate.mesh.count} intervals, error {max(errors.states.max(), errors.gap):.0e}")
    return Result(
        setup, law, errors, Certificate(iterate.problem, iterate.candidate, "the mesh is too coarse")
    )


def certified(result: Result, may_restart: bool = False) -> Result:
    """`result` with the certificate's verdict on the user's problem."""
    setup, iterate, budget = result.setup, result.iterate, result.setup.budget
    with budget.phase("verify"):
        # Between its bounds a chord is not the user's cost. Then all that can be shown is that no optimum
        # exists.
        if cause := chattering(iterate, setup.types.chorded):
            verdict = certify(iterate.problem, iterate.candidate, budget.tol, local=True)
            verdict = verdict if verdict.failure else replace(verdict, failure=cause, hopeless=True)
        else:
            candidate, local = setup.restore(iterate.candidate), setup.options.local
            verdict = certify(setup.target, candidate, budget.tol, may_restart=may_restart, local=local)
    if verdict.failure:
        budget.report(verdict.failure)
    return replace(result, certificate=verdict)


def refine(setup: Setup, iterate: Iterate, *, tentative: bool = False, keep_mesh: bool = False) -> Result:
    """Refine from `iterate` until the certificate holds, or no mesh would help. Raises `Unsolved` at a limit.

    tentative : the phases are a guess, to be given up as soon as they look wrong.
    keep_mesh : the mesh is known to be about right, and is only mended.
    """
    tol, demands, earlier, first = setup.budget.tol, _Demands(), np.nan, iterate
    for round_number in range(_MOST_ROUNDS):
        refuse_if_bursting(first, iterate)
        result = estimate(setup, iterate)
        excess = _essential_excess(result, demands.strictness)
        if tentative and _phases_look_wrong(result, round_number):
            # Wrong arcs may still be right to within tol, as when the true ones chatter.
            return (
                certified(result)
                if result.errors.states.max() <= SLACK * tol
                else result.failing(_WRONG_ARCS)
            )
        # The estimates err on the safe side, so once the cost has settled the certificate may well hold
        # already. The constraints that a rewritten problem has gained are nothing to it.
        rewritten = len(setup.problem.controls) > len(setup.target.controls)
        seen = result.errors.states / tol if rewritten else excess
        settled = (
            abs(iterate.objective - earlier) <= tol * cost_size(iterate.candidate)
            and seen.max() <= _WORTH_TRYING
        )
        if not iterate.provisional and (excess.max() <= 1 or settled):
            result = _verified(result, demands.seems_unstable, likely=excess.max() <= 1)
            if not result.failure:
                return _without_empty_phases(result)
            demands = demands.after(result, tol, tighten=excess.max() <= 1)
            if result.is_final or demands.stalled:
                return result
            excess = _essential_excess(result, demands.strictness)
        if round_number < _EARLY_ROUNDS:
            excess = np.maximum(excess, _desirable_excess(result))
        far_off = round_number < _FRESH_ROUNDS and result.errors.states.max() > _FAR_OFF * tol
        afresh = iterate.provisional or (far_off and not keep_mesh)
        mesh = next_mesh(result, excess, afresh=afresh, hopeful=round_number < _HOPEFUL_ROUNDS)
        outcome = resolve(result, without_empty_phases(mesh, pins.dates(iterate)), tentative)
        if not outcome.solved:
            refuse_if_diverging(setup, outcome)
            result = certified(result, demands.seems_unstable)
            if result.failure and not result.certificate.better:
                return result.failing(f"IPOPT stopped with {outcome.status} on {mesh.count} intervals")
            return result
        earlier, iterate = iterate.objective, outcome.solved
    return certified(estimate(setup, iterate))


def _verified(result: Result, may_restart: bool, likely: bool) -> Result:
    """The certificate's verdict on `result`, or on a polished one if that holds too.

    Unless it is `likely` to hold, it is polished only once it does, and only to meet a cap to tol itself.
    """
    if not likely:
        result = certified(result, may_restart)
        if result.failure or result.errors.violations.max() <= result.setup.budget.tol:
            return result
    polished = _polished(result)
    if polished is not result and not (polished := certified(polished, may_restart)).failure:
        return polished
    return certified(result, may_restart) if likely else result


def _polished(result: Result) -> Result:
    """A few more rounds for the costates and the controls, for as long as they are cheap and go well."""
    setup, most = result.setup, _POLISH_GROWTH * result.iterate.mesh.count + _POLISH_INTERVALS
    latest = result
    for round_number in range(_POLISH_ROUNDS):
        excess = np.maximum(_desirable_excess(latest), _essential_excess(latest, 1.0))
        if excess.max() <= 1 or latest.iterate.mesh.count * len(setup.problem.states) ** 2 > _POLISH_WORK:
            break
        try:
            mesh = next_mesh(latest, excess, afresh=False, hopeful=round_number == 0)
            finer = (
                mesh.count <= most and solve_by_active_set(setup, latest.iterate.on(mesh), brief=True).solved
            )
        except SolveError:  # out of time or of intervals
            break
        if not finer:
            break
        latest = estimate(setup, finer)
        if _essential_excess(latest, 1.0).max() <= 1:
            result = latest
    return result


def refine_roughly(result: Result, accuracy: float) -> Result:
    """Refine until the states are right to `accuracy`, or for a few rounds."""
    for _ in range(_MOST_ROUGH_ROUNDS):
        excess = result.errors.states / accuracy
        if excess.max() <= 1 and not result.iterate.provisional:
            break
        finer = resolve(result, next_mesh(result, excess, afresh=False, hopeful=False)).solved
        if finer is None:
            break
        result = estimate(result.setup, finer)
    return result


def resolve(result: Result, mesh: Mesh, tentative: bool = False) -> Outcome:
    """`solve_on`, with `result` kept in the error if a limit is reached."""
    try:
        return solve_on(result.setup, result.iterate, mesh, tentative)
    except SolveError as error:
        raise Unsolved(str(error), error.status, result) from None


def next_mesh(result: Result, excess: Array, *, afresh: bool, hopeful: bool) -> Mesh:
    """The mesh for the next round. `excess` is each interval's error as a multiple of the allowed one."""
    before, budget = result.iterate.mesh, result.setup.budget
    junctions = distinct(result.law.junctions, result.certificate.features, _touches(result))
    mesh = (
        redistributed(before, excess, junctions) if afresh else adjusted(before, excess, junctions, hopeful)
    )
    guards = guards_after_knots(before, result.errors, budget.tol)
    if result.iterate.numbers.restricted.any():
        guards = distinct(
            guards, guards_after_dates(before, result.errors, budget.tol, pins.dates(result.iterate))
        )
    mesh = pins.without_slivers(mesh.with_breaks(distinct(mesh.breaks, guards)), result.iterate)
    return within_limit(mesh, budget, result)


def within_limit(mesh: Mesh, budget: Budget, last: Result | None) -> Mesh:
    """`mesh`, unless it has more intervals than the user allows."""
    if mesh.count > budget.max_intervals:
        cause = f"tol = {budget.tol:g} needs more than {budget.max_intervals} mesh intervals"
        raise Unsolved(f"{cause}; raise max_intervals or tol", "limit", last)
    return mesh


def _touches(result: Result) -> Array:
    """Under held controls a state only touches its cap, at a peak.

    A node there does more than many nearby.
    """
    errors, mesh = result.errors, result.iterate.mesh
    if not result.iterate.numbers.every.any():
        return np.zeros(0)
    places = errors.violation_places
    broken = (errors.violations > result.setup.budget.tol) & (places > 0) & (places < 1)
    return np.asarray((mesh.breaks[:-1] + places * mesh.widths)[broken])


def _essential_excess(result: Result, strictness: float) -> Array:
    """The errors that the certificate would see, for each interval, as multiples of what is allowed."""
    errors, tol, degree = result.errors, result.setup.budget.tol, result.iterate.mesh.degree
    # A violation falls like the cube of the width, whatever the degree.
    violations = np.minimum(errors.violations / tol, 1e6) ** ((degree + 1) / 3)
    excess = np.maximum(errors.states / strictness / tol, violations)
    for gaps in (errors.gaps, result.certificate.gaps):
        if gaps is not None and gaps.sum() > _GAP_SHARE * tol:
            excess = np.maximum(excess, gaps * len(gaps) / (2 * _GAP_SHARE * tol))
    return np.asarray(excess)


def _desirable_excess(result: Result) -> Array:
    """The same for the costates and the controls, which the certificate does not ask for."""
    errors, tol = result.errors, max(result.setup.budget.tol, _FINEST_COSTATES)
    return np.asarray(
        np.max([errors.costates / tol, errors.controls / tol, errors.roughness / _SMOOTH_ENOUGH], axis=0)
    )


def _phases_look_wrong(result: Result, round_number: int) -> bool:
    errors, tol = result.errors, result.setup.budget.tol
    # At a corner of the model the costates' residual stays large in one interval, and says little.
    costates = np.sort(errors.costates)[int(_USUAL * len(errors.costates))]
    noise = max(errors.states.max(), costates, errors.violations.max())
    if round_number >= _MOST_TENTATIVE_ROUNDS or errors.bang_gaps.sum() > max(_GAP_SHARE * tol, 10 * noise):
        return True
    return noise < _FAR_OFF * tol and pulls_away(result.iterate)


def _without_empty_phases(result: Result) -> Result:
    """A verified result without the phases that have shrunk to nothing, if that holds up."""
    mesh = without_empty_phases(result.iterate.mesh, pins.dates(result.iterate))
    shorter = mesh is not result.iterate.mesh and resolve(result, mesh, tentative=True).solved
    tidy = refine(result.setup, shorter, tentative=True) if shorter else result
    return result if tidy.failure else tidy
