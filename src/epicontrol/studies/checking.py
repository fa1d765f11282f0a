"""`check`: two independent methods, Pontryagin's conditions, and a paper's printed equations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epicontrol.audit.verdict import Audit, Forms, Verdict, forms_of, in_brief
from epicontrol.base.budget import MAX_INTERVALS, TIME_LIMIT, TOL, Budget, Progress
from epicontrol.base.errors import InputError, SolveError, require
from epicontrol.base.tables import html_card
from epicontrol.model.problem import Problem, formulation_of, problem_record, require_objective
from epicontrol.solution.solution import Solution
from epicontrol.studies.methods import methods_for
from epicontrol.studies.solving import solve
from epicontrol.verify.agreement import differences
from epicontrol.verify.pontryagin import Measure

# A sweep that has not converged after its `sweep_seconds`, or this many times the direct solve, is not going
# to.
_SWEEP_TIME_RATIO = 30
_SHARPER, _SHARPEST = 1e-2, 1e-10


@dataclass(frozen=True, repr=False)
class Check:
    """What `check` found.

    direct, indirect : each a `Solution`, or the `SolveError` that says why there is none.
    differences : between the two solutions, by quantity. Empty unless both exist.
    conditions : the certificate and each of Pontryagin's conditions, on the direct solution.
    published : a verdict for each printed equation.
    published_objective : the cost that a sweep on the printed system reaches, or None.
    opposite_sign : whether the paper's costates have the opposite sign to ours.
    """

    problem: Problem
    direct: Solution | SolveError
    indirect: Solution | SolveError
    differences: dict[str, Measure]
    conditions: dict[str, Measure]
    published: dict[str, Verdict]
    published_objective: float | None
    opposite_sign: bool
    _failure: str = ""
    _forms: dict[str, Forms] = field(default_factory=dict, compare=False)

    @property
    def agree(self) -> bool | None:
        """False if a difference or a condition is out of tolerance; None if a method gave no solution.

        None too if only the states differ. Each method's states are verified for its own control, so they
        then hang on details of the control that the cost does not decide.
        """
        if _failed(self.conditions) or set(_failed(self.differences)) - {"states"}:
            return False
        return True if self.differences and not _failed(self.differences) else None

    @property
    def wrong(self) -> tuple[str, ...]:
        """The keys of the printed equations that are wrong."""
        return audit_of(self).wrong

    @property
    def undecided(self) -> tuple[str, ...]:
        """The keys of the printed equations that were shown neither right nor wrong."""
        return audit_of(self).undecided

    @property
    def passed(self) -> bool:
        """A verified solution, no disagreement and no wrong equation."""
        return isinstance(self.direct, Solution) and self.agree is not False and not self.wrong

    @property
    def summary(self) -> str:
        if isinstance(self.direct, SolveError):
            return f"The direct method found no solution: {self.direct}"
        if self._failure:
            return f"The solution is not verified: {self._failure}."
        if failed := _failed(self.conditions):
            return f"The solution and Pontryagin's conditions disagree: {', '.join(failed)}."
        if isinstance(self.indirect, SolveError):
            reason = str(self.indirect).removesuffix(" Use the direct method.")
            reason = reason.removeprefix("the sweep does not apply: ").removesuffix("; raise time_limit")
            reason = reason.removeprefix("the sweep did not converge: ").rstrip(".")
            outcome = "could not be run" if self.indirect.status == "not_applicable" else "gave no solution"
            return f"The direct solution meets Pontryagin's conditions. The sweep {outcome} ({reason})."
        if self.agree:
            return "The direct and the indirect method agree."
        if self.agree is None:
            return (
                "The direct and the indirect method agree in the cost, the controls and the costates. Their "
                f"states differ by {self.differences['states'].value:.0e}: the cost is too flat to fix them."
            )
        failed, hint = _failed(self.differences), ""
        if "objective" in failed:
            sign = formulation_of(self.problem).equations.sign
            better = min(self.direct, self.indirect, key=lambda found: sign * found.objective)
            hint = f" The {better.method} one is better; they may be two local optima."
        return f"The direct and the indirect method disagree in: {', '.join(failed)}.{hint}"

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "agree": self.agree,
            "passed": self.passed,
            "summary": self.summary,
            "direct": self.direct.to_dict(),
            "indirect": self.indirect.to_dict(),
            **{
                key: {name: item.to_dict() for name, item in getattr(self, key).items()}
                for key in ("differences", "conditions", "published")
            },
            "published_objective": self.published_objective,
            "opposite_sign": self.opposite_sign,
        }

    def __repr__(self) -> str:
        undecided = f" Not decided: {', '.join(self.undecided)}." if self.undecided else ""
        return f"<Check: {self.summary} Wrong equations: {', '.join(self.wrong) or 'none'}.{undecided}>"

    def _repr_html_(self) -> str:
        rows = {
            method: f"{found.objective:.9g} in {found.seconds:.2g} s"
            if isinstance(found, Solution)
            else str(found)
            for method, found in (("Direct", self.direct), ("Indirect", self.indirect))
        }
        for kind, measures in (("Difference in", self.differences), ("Condition", self.conditions)):
            rows |= {
                f"{kind} {name}": f"{m.value:.0e} (allowed {m.tolerance:.0e})" for name, m in measures.items()
            }
        rows |= {key: in_brief(verdict) for key, verdict in self.published.items()}
        return html_card(self.summary, rows)


def _failed(measures: dict[str, Measure]) -> list[str]:
    return [name for name, measure in measures.items() if not measure.passed]


def audit_of(check: Check) -> Audit:
    """The part of a check that concerns the printed equations."""
    return Audit(check.published, check.opposite_sign, check._forms)


def check(
    problem: Problem,
    tol: float = TOL,
    *,
    solution: Solution | None = None,
    time_limit: float = TIME_LIMIT,
    max_intervals: int = MAX_INTERVALS,
    progress: Progress | None = None,
) -> Check:
    """Solve by both methods and compare; test Pontryagin's conditions; audit the file's `[published]`.

    Give `solution` to check that one in place of a new direct solve. It is verified afresh, to its own `tol`.
    """
    require_objective(problem)
    if solution is not None:
        require(solution, Solution, "solve(...)")
        if solution.problem is not problem and problem_record(solution.problem) != problem_record(problem):
            raise InputError("the solution belongs to another problem")

    options = {"tol": tol, "time_limit": time_limit, "max_intervals": max_intervals, "progress": progress}
    if solution is not None:
        return checked(problem, solution, may_sharpen=False, **options)
    return checked(problem, _solution_or_error(problem, "direct", options), may_sharpen=True, **options)


def checked(
    problem: Problem, direct: Solution | SolveError, may_sharpen: bool = False, **options: Any
) -> Check:
    """`check`, given the direct method's result. Its own status and error estimate are not trusted.

    With `may_sharpen`, it is solved again more accurately if only its curves differ from the sweep's.
    """
    solved = direct if isinstance(direct, Solution) else None
    direct_seconds = solved.seconds if solved else 0.0
    sweep_seconds = max(
        methods_for(formulation_of(problem)).sweep_seconds, _SWEEP_TIME_RATIO * direct_seconds
    )
    options["time_limit"] = min(options["time_limit"], sweep_seconds)
    indirect: Solution | SolveError
    if solved and any(arc.kind == "singular" for arcs in solved.arcs.values() for arc in arcs):
        cause = "the sweep does not apply: on a singular arc, H does not determine the control"
        indirect = SolveError(cause, "not_applicable")
    else:
        indirect = _solution_or_error(problem, "indirect", options)
    with np.errstate(all="ignore"):
        compared = differences(solved, indirect) if solved and isinstance(indirect, Solution) else {}
        if may_sharpen and _failed(compared) and compared["objective"].passed:
            # The cost is stationary, so a cost that is right to tol may leave the curves far less so.
            sharper = _solution_or_error(
                problem, "direct", options | {"tol": max(_SHARPER * options["tol"], _SHARPEST)}
            )
            if isinstance(sharper, Solution) and isinstance(indirect, Solution):
                direct = solved = replace(sharper, tol=options["tol"])
                compared = differences(solved, indirect)
        conditions, failure = _verified(solved) if solved else ({}, "")
    audited = _audited(problem, None if failure else solved, options["progress"])
    return Check(
        problem,
        direct,
        indirect,
        differences=compared,
        conditions=conditions,
        published=audited.published,
        published_objective=_published_objective(problem, audited, indirect, options),
        opposite_sign=audited.opposite_sign,
        _failure=failure,
        _forms=forms_of(audited),
    )


def _verified(solution: Solution) -> tuple[dict[str, Measure], str]:
    """The certificate and each of Pontryagin's conditions as measures, and why the certificate fails."""
    budget = Budget(solution.tol, TIME_LIMIT, MAX_INTERVALS, None)
    methods = methods_for(formulation_of(solution.problem))
    found = methods.certify(solution, budget)
    error = max(found.error, solution.tol * found.replay.shortfall(solution.tol))
    if found.failure and error <= solution.tol:
        error = np.inf  # it failed for another reason than its error, and the measure must not pass
    return {"certificate": Measure(error, solution.tol), **methods.conditions(solution, found)}, found.failure


def _solution_or_error(problem: Problem, method: str, options: dict[str, Any]) -> Solution | SolveError:
    try:
        return solve(problem, method, **options)
    except SolveError as error:
        return error


def _audited(problem: Problem, solution: Solution | None, progress: Progress | None) -> Audit:
    if formulation_of(problem).equations.published is None:
        return Audit({})
    # The audit needs SymPy, whose import takes longer than most solves.
    from epicontrol.audit.auditing import audit

    return audit(problem, solution, progress=progress)


def _published_objective(
    problem: Problem, found: Audit, indirect: Solution | SolveError, options: dict[str, Any]
) -> float | None:
    """The cost that a sweep on the printed system reaches, or None."""
    if not found.published.keys() - {"R0"}:
        return None
    from epicontrol.audit.printed_sweep import is_the_derived_system, printed_objective

    if is_the_derived_system(found):
        return indirect.objective if isinstance(indirect, Solution) else None
    sweeps = methods_for(formulation_of(problem)).sweeps_printed_systems
    return printed_objective(problem, found, Budget(**options)) if sweeps else None
