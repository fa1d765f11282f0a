"""From what a route found to the user's `Solution`, or to an error that says what was reached."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.deadline import Overdue, deadline
from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.direct.diagnosis import blaming_jumps
from epicontrol.direct.free_dates import Rescaled
from epicontrol.direct.nlp.mesh import Mode
from epicontrol.direct.refine.loop import Result
from epicontrol.direct.refine.phases import linear_arcs
from epicontrol.dynamics.poles import GUARD_ADVICE
from epicontrol.model.formulation import Formulation
from epicontrol.model.problem import Problem, formulation_of
from epicontrol.shooting.arcs import sampled_arcs
from epicontrol.shooting.solver import Shot
from epicontrol.solution.arcs import Arc, held_arcs
from epicontrol.solution.solution import Solution
from epicontrol.verify.certify import Certificate, Findings, certify, solution_from, untested


@dataclass(frozen=True)
class Redated:
    """What was found on the fixed clock of `form`, and the certificate's verdict on it on the true one."""

    found: Result | Shot | Redated
    certificate: Certificate
    form: Rescaled


Found = Result | Shot | Redated

_LOOSEST_TOL = 0.1
_MOST_NAMED = 3
_SECONDS_TO_EXPLAIN = 0.7


def solution_of(
    problem: Problem, found: Found, budget: Budget, others: Sequence[float] = (), enumerated: bool = False
) -> Solution:
    """`others` are the objectives of further local optima. For `enumerated`, see `Findings`."""
    findings = _findings(problem, found)
    warnings = [*findings.warnings, *several_optima(others)]
    statistics = {**budget.counts, **findings.statistics}
    findings = findings._replace(warnings=warnings, statistics=statistics, enumerated=enumerated)
    return solution_from(problem, found.certificate, budget, findings)


def several_optima(others: Sequence[float]) -> list[str]:
    """The warning, if there are `others`: the objectives of further local optima."""
    named = ", ".join(f"{objective:.4g}" for objective in others[:_MOST_NAMED])
    warning = f"There are several local optima. This is the best found; other starts led to about {named}."
    return [warning] if others else []


def _findings(problem: Problem, found: Found) -> Findings:
    if isinstance(found, Redated):
        inner, dates = (
            _findings(problem, found.found),
            found.form.true_times(found.found.certificate.candidate),
        )

        def moved(arc: Arc) -> Arc:
            return Arc(arc.kind, *np.interp([arc.start, arc.end], found.form.knots, dates).tolist())

        return inner._replace(arcs={name: tuple(map(moved, arcs)) for name, arcs in inner.arcs.items()})
    if isinstance(found, Shot):
        states = found.certificate.candidate.states
        sizes = {"intervals": len(states.widths), "degree": states.degree}
        return Findings("direct", "shooting", found.arcs(), [], sizes, found.costate_error)
    sizes = {"intervals": found.iterate.mesh.count, "degree": found.iterate.mesh.degree}
    arcs, warnings = _arcs(problem, found), list(_warnings(problem, found))
    return Findings("direct", "collocation", arcs, warnings, sizes, float(found.errors.costates.max()))


def _arcs(problem: Problem, result: Result) -> dict[str, tuple[Arc, ...]]:
    iterate, solved = result.iterate, result.iterate.numbers

    def arcs(j: int, lower: float, upper: float) -> tuple[Arc, ...]:
        if solved.lower[j] == solved.upper[j]:
            return held_arcs(solved.lower[j], lower, upper, solved.end)
        if solved.restricted[j]:
            return sampled_arcs(iterate.candidate, iterate.controls)[iterate.equations.control_names[j]]
        if solved.lower[j] != lower:
            # It was solved in two parts, and rests between them without being singular.
            candidate = result.certificate.candidate
            found = sampled_arcs(candidate, candidate.controls, singular=False)
            return found[iterate.equations.control_names[j]]
        return linear_arcs(iterate, j) if result.setup.types.linear[j] else result.law.arcs(j)

    return {name: arcs(j, *bounds) for j, (name, bounds) in enumerate(problem.controls.items())}


def _warnings(problem: Problem, result: Result) -> Iterator[str]:
    shape = "concave" if problem.sense == "min" else "convex"
    for name, concave in zip(problem.controls, result.setup.types.concave):
        if concave:
            yield (
                f"The objective is {shape} in {name}, so the problem is non-convex and may have several "
                "local optima. This one is not proved global; a multi-start looks for others."
            )
    if result.iterate.mesh.has(Mode.STEP, Mode.RAMP).any():
        yield "The linear controls are given on a mesh, so their switching times are approximate."


def roughly_known_error(found: Found) -> float:
    """The error that the certificate measured, or else a cautious estimate."""
    measured = found.certificate.accuracy
    estimated = max(found.errors.states.max(), found.errors.gap) if isinstance(found, Result) else np.inf
    return measured if np.isfinite(measured) else 10 * estimated


def nearer_to_verified(one: Found | None, other: Found | None) -> Found | None:
    return min(filter(None, (other, one)), key=roughly_known_error, default=None)


def explained(problem: Problem, error: SolveError, budget: Budget) -> SolveError:
    """The error for the user: the cause, the best result with the accuracy that it reached, and advice."""
    formulation = formulation_of(problem)
    if not isinstance(error, Unsolved):
        return blaming_jumps(formulation, SolveError(str(error), error.status))
    last = error.last
    cause = str(error) if error.status == "limit" else f"no verified solution: {error}"
    if not isinstance(last, Found) or (not isinstance(last, Redated) and _is_rescaled(last, formulation)):
        return blaming_jumps(
            formulation, SolveError(f"{cause}. {_advice(formulation, error)}".strip(), error.status)
        )
    candidate = (
        last.setup.restore(last.iterate.candidate) if isinstance(last, Result) else last.certificate.candidate
    )
    failure = last.certificate.failure or str(error)
    try:
        with deadline(_SECONDS_TO_EXPLAIN):
            loose = certify(formulation, candidate, _LOOSEST_TOL, local=True)
    except Overdue:  # a large model; its last certificate has to do
        measured = last.certificate.accuracy < _LOOSEST_TOL and last.certificate.gaps is not None
        loose = (
            replace(last.certificate, failure="") if measured else untested(formulation, candidate, failure)
        )
    reached = "" if loose.failure or last.certificate.better else accepting(loose, budget.tol)
    best = solution_of(problem, replace(last, certificate=replace(loose, failure=failure)), budget)
    advice = "" if last.certificate.hopeless else reached or _advice(formulation, error)
    if loose.replay.pole:
        advice = "" if loose.replay.pole in cause else f"In the best result, {loose.replay.pole}."
    return blaming_jumps(formulation, SolveError(f"{cause}. {advice}".strip(), error.status, best))


def _is_rescaled(found: Result | Shot, problem: Formulation) -> bool:
    """Whether `found` was left on the fixed clock of `free_dates`, where it means nothing to the user."""
    target = found.setup.target if isinstance(found, Result) else found.certificate.problem
    return target is not problem


def accepting(loose: Certificate, tol: float) -> str:
    """What the best result is good for, and the option that would return it. Empty if none would."""
    if not loose.accuracy < _LOOSEST_TOL:
        return ""
    enough = min(10.0 ** np.ceil(np.log10(2 * max(loose.accuracy, tol))), _LOOSEST_TOL)
    return (
        f"The best objective found is {loose.candidate.objective:.7g}, which is accurate to about "
        f"{loose.accuracy:.0e}. To accept that, use tol={enough:g} (--tol {enough:g})."
    )


def _advice(problem: Formulation, error: Unsolved) -> str:
    last = error.last
    if error.status == "limit" or GUARD_ADVICE in str(error):
        return ""
    if isinstance(last, Result) and not last.setup.options.refine:
        return "Use a finer mesh, or allow refinement."
    if isinstance(last, Found) and last.certificate.better:
        return "The problem is not convex: try several starts."
    unbounded = [name for name, bounds in problem.controls.items() if np.isinf(bounds).any()]
    bounds = f" Bounds on {', '.join(unbounded[:_MOST_NAMED])} would help too." if unbounded else ""
    return f"Solve a shorter horizon first, and give that solution as the guess.{bounds}"
