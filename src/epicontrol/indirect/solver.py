"""The indirect method from start to finish. It shares the model with the direct one, and nothing else."""

from __future__ import annotations

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import SolveError
from epicontrol.indirect import panels
from epicontrol.indirect.fixed_point import Iterate
from epicontrol.indirect.loop import Outcome, run_sweeps
from epicontrol.indirect.system import derived_system
from epicontrol.model.problem import Problem, formulation_of
from epicontrol.numerics.integrator import EXPLICIT, MULTISTEP, STIFF
from epicontrol.solution.arcs import arcs_between, held_arcs
from epicontrol.solution.guess import Guess
from epicontrol.solution.solution import Solution
from epicontrol.verify.certify import Certificate, Findings, certify, solution_from, untested

_MOST_STARTS = 3  # by trial


def solve_indirect(given: Problem, budget: Budget, guess: Guess, local: bool = False) -> Solution:
    """Sweep, and verify the result. If verification finds a better control, start again from that."""
    problem = formulation_of(given)

    def will_do(iterate: Iterate) -> bool:
        return not _verify(Outcome(iterate), budget, local=True).failure

    with np.errstate(all="ignore"):
        for _ in range(_MOST_STARTS):
            with budget.phase("build"):
                system = derived_system(problem)
            outcome = run_sweeps(problem, system, guess, budget, will_do)
            certificate = _verify(outcome, budget, local)
            if certificate.better is None:
                break
            guess = certificate.better.as_guess(problem)
        return as_solution(given, certificate, outcome.iterate, budget)


def _verify(outcome: Outcome, budget: Budget, local: bool) -> Certificate:
    passes = outcome.iterate.passes
    candidate = passes.candidate(outcome.iterate.sweep)
    if outcome.failure:
        return untested(passes.problem, candidate, outcome.failure)
    # The check is more independent with another integrator than the passes used, so theirs comes last.
    used = passes.chooser.method
    others = [method for method in (STIFF, MULTISTEP, EXPLICIT) if method != used]
    if passes.problem.equations.is_large:  # an implicit method would need the Jacobian
        others = []
    with budget.phase("verify"):
        return certify(passes.problem, candidate, budget.tol, methods=(*others, used), local=local)


def as_solution(given: Problem, certificate: Certificate, iterate: Iterate, budget: Budget) -> Solution:
    """Raises `SolveError`, with the result as its `best`, if the certificate does not hold."""
    problem, candidate = iterate.passes.problem, certificate.candidate
    changes = panels.bound_changes(iterate, budget.tol)
    arcs = {}
    for j, (name, (lower, upper)) in enumerate(problem.controls.items()):
        if lower == upper:
            arcs[name] = held_arcs(lower, lower, upper, problem.end)
        else:
            arcs[name] = arcs_between(changes.at_lower[j], changes.at_upper[j], problem.end)
    minimiser = iterate.passes.system.minimiser
    assert minimiser is not None
    warnings = [
        f"H is linear or concave in {name}, so the sweep may have found one of several local optima."
        for name, is_bang_bang in zip(problem.controls, minimiser.bang_bang)
        if is_bang_bang
    ]
    statistics = {"iterations": budget.counts["iterations"], "intervals": len(candidate.states.widths)}
    solution = solution_from(
        given, certificate, budget, Findings("indirect", "sweep", arcs, warnings, statistics)
    )
    if certificate.failure:
        raise SolveError(
            f"the sweep did not converge: {certificate.failure}. Use the direct method.", best=solution
        )
    return solution
