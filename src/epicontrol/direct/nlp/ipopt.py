"""Handing a transcription to IPOPT."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.base.errors import InputError, Mistake, SolveError, excerpt, is_out_of_memory
from epicontrol.base.interrupts import noting_interrupts
from epicontrol.direct.nlp.derivatives import Programme, data_of, functions_of
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.transcription import Transcription
from epicontrol.numerics.functions import Array, call

_LARGEST_PIVOT_TOLERANCE = 1e-4  # beyond this, delayed pivots make a factorisation a hundred times slower
_COMMON = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # else a stray ipopt.opt is read
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,  # MUMPS's own scaling ends in Restoration_Failed on fine meshes
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,  # QAMD, which copes with the dense columns of free times
    "mumps_pivtol": 1e-8,
    "mumps_pivtolmax": _LARGEST_PIVOT_TOLERANCE,
    "theta_max_fact": 1.5,  # stay near the dynamics, where the cost still means something
    "diverging_iterates_tol": 1e10,
    "acceptable_constr_viol_tol": 1e-8,
    "max_iter": 300,
}
_PUSH = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
# From a simulation, to a modest accuracy: the mesh will change anyway.
ROUGH = {
    **_COMMON,
    "barrier_tol_factor": 100.0,
    "tol": 1e-6,
    "acceptable_tol": 1e-5,
    **dict.fromkeys(_PUSH, 1e-3),
}
# From any primal guess, to full accuracy.
THOROUGH = {**ROUGH, "tol": 1e-10, "acceptable_tol": 1e-7, "acceptable_iter": 8}
BRIEF = {**THOROUGH, "max_iter": 80}
# From a poor guess, only to see where it leads.
COARSE: dict[str, Any] = {
    **ROUGH,
    "tol": 1e-4,
    "acceptable_tol": 1e-3,
    "max_iter": 120,
    "theta_max_fact": 1e4,
}
COARSE |= {
    "mu_strategy": "monotone",
    "perturb_always_cd": "no",
    "mu_init": 1e-3,
    "bound_mult_init_method": "mu-based",
}
COARSE_ADAPTIVE = {
    **COARSE,
    "mu_strategy": "adaptive",
    "perturb_always_cd": "yes",
    "bound_mult_init_method": "constant",
}
# Only to see which optimum a start leads to.
GLANCE = {
    **ROUGH,
    "tol": 1e-3,
    "acceptable_tol": 1e-2,
    "compl_inf_tol": 1e-3,
    "mu_init": 1e-2,
    "max_iter": 60,
    "fast_step_computation": "yes",  # no residual of a linear system matters at this tolerance
}
# A high barrier draws the controls to the middle of their range, and so forgets the guess.
LOW_BARRIER = {"mu_init": 1e-4}
# From a nearby solution and its multipliers.
WARM = {
    **THOROUGH,
    "warm_start_init_point": "yes",
    "mu_init": 1e-7,
    "max_iter": 25,  # Newton's method converges at once or not at all
    "compl_inf_tol": 1e-12,  # the barrier weighs most on the shortest intervals
    "theta_max_fact": 0.1,
    **{f"warm_start_{name}": 1e-7 for name in (*_PUSH, "mult_bound_push")},
}
# The same where the barrier has to find the active bounds.
PATIENT_WARM = {**WARM, "max_iter": 80}
HASTY_WARM = {**WARM, "max_iter": 40}
# From this many states on, factorising each interval's dense block is most of the work.
MANY_STATES = 32
_FOR_MANY_STATES = {"mumps_pivot_order": 5, "mumps_pivtol": 1e-6}  # METIS
# A state constraint makes the NLP degenerate along its arc, and its active set moves with every mesh.
ADAPTIVE = {"mu_strategy": "adaptive", "theta_max_fact": 1e4}
_FOR_STATE_CONSTRAINTS = {"mu_strategy": "adaptive", "perturb_always_cd": "yes", "theta_max_fact": 1e4}
_NEAR = 0.02  # of the constraint's swing
SOLVED = "Solve_Succeeded"
# In a very stiff model the residuals stop at their rounding error, and so do the steps.
CONVERGED = (
    SOLVED,
    "Solved_To_Acceptable_Level",
    "Feasible_Point_Found",
    "Search_Direction_Becomes_Too_Small",
)
DIVERGING = "Diverging_Iterates"
INFEASIBLE = "Infeasible_Problem_Detected"
_SOLVERS_KEPT = 12


def sufficient_for(tol: float) -> dict[str, Any]:
    """Options for an NLP from which no arcs will be read, so that it need not be solved to rounding."""
    return {"tol": float(np.clip(1e-2 * tol, 1e-10, 1e-8))}


@dataclass(frozen=True)
class Outcome:
    """`iterate` is None when IPOPT left nothing finite."""

    iterate: Iterate | None
    status: str

    @property
    def solved(self) -> Iterate | None:
        return self.iterate if self.status in CONVERGED else None


def run(nlp: Transcription, profile: Mapping[str, Any], extra: Mapping[str, Any], budget: Budget) -> Outcome:
    """Solve `nlp` with the options of `profile`, overridden by the user's `extra` ones."""
    suited: dict[str, Any] = {} if len(nlp.problem.states) < MANY_STATES else dict(_FOR_MANY_STATES)
    if "mu_strategy" not in profile and _may_meet_a_state_constraint(nlp.guess):
        suited |= _FOR_STATE_CONSTRAINTS
    multipliers = (nlp.bound_multipliers(), nlp.row_start) if "warm_start_init_point" in profile else None
    status, found = minimise(nlp, {**profile, **suited}, extra, budget, multipliers)
    return Outcome(found and nlp.unpack(*found), status)


class Point(NamedTuple):
    """Where IPOPT stopped."""

    variables: Array
    row_multipliers: Array
    cost: float


def minimise(
    nlp: Programme,
    options: Mapping[str, Any],
    extra: Mapping[str, Any],
    budget: Budget,
    multipliers: tuple[Array, Array] | None = None,
) -> tuple[str, Point | None]:
    """IPOPT's status, and its last point if that is finite. `multipliers` are the bounds' and the rows'."""
    budget.require_time()
    # The limit is part of the solver, so it only changes once a good share of the time is used.
    seconds = min(0.8 * budget.time_limit, budget.remaining, 1e19)
    with budget.phase("build"):
        solver = _solver(nlp, {**options, "max_wall_time": seconds, **_consistent(extra)}, extra)
    arguments = [nlp.start, np.concatenate(data_of(nlp)), nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper]
    try:
        with noting_interrupts() as interrupted:
            (variables, cost, _, _, row_multipliers, _), buffer = call(
                solver, [*arguments, *(multipliers or (None, None))]
            )
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise MemoryError from None
        return "Invalid_Number_Detected", None
    statistics = buffer.stats()
    if interrupted.is_set():  # IPOPT catches it, like any foreign exception, and returns a status
        raise KeyboardInterrupt
    if statistics["return_status"] == "Insufficient_Memory":
        raise MemoryError
    if statistics["return_status"] == "Invalid_Option" and extra:
        raise _refusal(extra, "a value is not valid, or needs a library that is not installed")
    budget.counts["iterations"] += statistics.get("iter_count", 0)
    budget.counts["nlp_solves"] += 1
    budget.counts["variables"], budget.counts["equations"] = nlp.a.shape[::-1]
    finite = np.isfinite(variables).all() and np.isfinite(row_multipliers).all()
    return statistics["return_status"], Point(variables, row_multipliers, cost.item()) if finite else None


def _may_meet_a_state_constraint(guess: Iterate) -> bool:
    """From a solution, only those that it comes near are likely to."""
    on_states = ~guess.equations.involves_control
    if not on_states.any() or not guess.has_multipliers:
        return bool(on_states.any())
    distance = np.abs(guess.excess["path"][:, on_states])
    return bool((distance.min(axis=0) <= _NEAR * distance.max(axis=0)).any())


def _consistent(extra: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options, with our ceiling on the pivot tolerance lifted to theirs, as IPOPT demands."""
    wanted = extra.get("mumps_pivtol")
    if isinstance(wanted, float) and wanted > _LARGEST_PIVOT_TOLERANCE:
        return {"mumps_pivtolmax": wanted, **extra}
    return dict(extra)


def _refusal(extra: Mapping[str, Any], cause: str) -> InputError:
    given = excerpt(", ".join(f"{name}={value}" for name, value in extra.items()), 200)
    return InputError(Mistake(f"IPOPT refused its options ({given}): {cause}", "ipopt"))


def _solver(nlp: Programme, options: dict[str, Any], extra: Mapping[str, Any]) -> ca.Function:
    """All numbers are parameters of the solver, so it serves any mesh and any values with this pattern.

    `extra` are the user's own among the `options`.
    """
    kept = nlp.blocks.solvers
    key = (nlp.a.pattern(), nlp.b.pattern(), nlp.s.pattern(), repr(options))
    solver = kept.pop(key, None)
    if solver is None:
        problem, derivatives = functions_of(nlp)
        settings = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
        settings |= {"calc_lam_p": False, "no_nlp_grad": True, "inputs_check": False}
        try:
            solver = ca.nlpsol("collocation", "ipopt", problem, settings | derivatives | {"ipopt": options})
        except (RuntimeError, NotImplementedError) as error:
            if is_out_of_memory(error):
                raise MemoryError from None
            cause = excerpt(
                str(error).strip().rpartition("\n")[2].rpartition(".cpp:")[2].partition(" ")[2], 200
            )
            raise (_refusal(extra, cause) if extra else SolveError(f"IPOPT cannot start: {cause}")) from None
    kept[key] = solver
    while len(kept) > (_SOLVERS_KEPT if len(nlp.a.values) < 100_000 else 1):
        del kept[next(iter(kept))]
    return solver
