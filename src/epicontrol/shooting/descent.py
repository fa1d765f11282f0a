"""Minimising over the controls on one mesh: a quasi-Newton method inside the method of multipliers."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.dynamics.hamiltonian import Hamiltonian, Multipliers
from epicontrol.dynamics.ode import SAMPLES, Response, respond_through_dips
from epicontrol.dynamics.points import off_the_edges
from epicontrol.model.equations import CONSTRAINT_KINDS
from epicontrol.model.formulation import Formulation
from epicontrol.model.settings import END
from epicontrol.numerics.functions import Array, positive_or
from epicontrol.numerics.piecewise import Piecewise, radau, times_at, times_inside
from epicontrol.shooting.admissible import Admissible
from epicontrol.shooting.gradient import (
    PATH_FRACTIONS,
    PATH_NODES,
    PATH_WEIGHTS,
    Evaluation,
    ReducedProblem,
    Units,
    output_times,
)
from epicontrol.shooting.quasi_newton import Metric, Pair, minimise
from epicontrol.shooting.riding import curved_limits
from epicontrol.shooting.steps import fitted_steps
from epicontrol.shooting.stiffness import Stiffness
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.sizes import constraint_sizes, cost_size
from epicontrol.verify.minimum import LEAST_CURVATURE, unit_curvature
from epicontrol.verify.probes import Policy

_ENDS = np.array([0.0, 1.0])
_FIRST_PENALTY = 10.0  # a violation by a constraint's whole size then costs five times the objective
_PENALTY_GROWTH, _ENOUGH_PROGRESS = 4.0, 0.3  # the penalty grows unless the violation falls to this share
_MOST_PENALTY = 1e10
_FAR_OFF = 1e-3  # a smaller violation may be the fault of an unfinished minimisation, and not of the penalty
_MEMORY = 30  # pairs
_INEXACT = 1e-2  # what a minimisation may leave, as a share of the penalty on the last violation
_MULTIPLIER_UPDATES = 5  # at least, on one mesh
_STIFF_EVALUATIONS = 20  # each costs as much as a hundred of another model
# Where the cost has no curvature in a control, a change by its whole size is taken to cost this share.
_FLAT_CURVATURE = 3e-2
# The multipliers have settled when the violations, and what they are worth, are within these multiples of the
# accuracy. By trial.
_SETTLED_VIOLATION, _SETTLED_WORTH = 30, 5
_FINEST_STEPS, _COARSEST_STEPS = 1e-11, 1e-5  # the range of the integration's tolerance


@dataclass(frozen=True)
class Descent:
    """Where the descent stands.

    policy : the controls, linear in each interval, and the free constants.
    multipliers : for the problem as it is written.
    penalty : for each constraint, in the order path, final, integral.
    objective : with what the violations are worth added.
    violation : the worst of the constraints', relative to its size.
    converged : it reached the accuracy that was asked for, on its mesh.
    accuracy : what was asked for.
    """

    policy: Policy
    multipliers: Multipliers
    penalty: Array
    objective: float = np.nan
    violation: float = np.inf
    converged: bool = False
    accuracy: float = np.inf

    @classmethod
    def starting(cls, problem: Formulation, policy: Policy) -> Descent:
        e, breaks = problem.equations, policy.controls.breaks
        path, final, integral = (np.zeros(len(e.of_kind(kind))) for kind in CONSTRAINT_KINDS)
        multipliers = Multipliers(Piecewise.constant(breaks, path), final, integral)
        return cls(policy, multipliers, np.full(len(e.constraints), _FIRST_PENALTY))


def descend(
    problem: Formulation,
    start: Descent,
    breaks: Array,
    accuracy: float,
    evaluations: int,
    budget: Budget,
    brief: bool = False,
) -> Descent:
    """Go downhill from `start` on the mesh `breaks`, until a step would save less than `accuracy`.

    At most about `evaluations` gradients are taken, and if `brief` far fewer for a stiff model.
    Raises `IntegrationError` if `start` cannot be simulated.
    """
    numbers = problem.numbers
    ends = np.clip(start.policy.controls(times_inside(breaks, _ENDS)), numbers.lower, numbers.upper)
    policy = Policy(Piecewise.through(breaks, _ENDS, ends), start.policy.constants)
    with budget.phase("build"):
        rough, response = _simulated(problem, policy, start.multipliers)
        e, units = problem.equations, _units(rough, response)
        tolerance = _integration_tolerance(problem, accuracy)
        steps = fitted_steps(rough, output_times(e, breaks), units.scale, tolerance)
        reduced = ReducedProblem(problem, breaks, steps, units, tolerance)
    unknowns = np.append(ends, [policy.constants[name] for name in problem.free])
    metric = _metric(reduced, rough, unknowns)
    multipliers, penalty = _to_rows(reduced, start.multipliers, breaks), start.penalty
    admissible, owners = Admissible(problem, breaks, reduced.projected), _owners(reduced)

    def evaluate(trial: Array) -> Evaluation:
        budget.require_time()
        budget.counts["gradients"] += 1
        return reduced.evaluate(trial, multipliers, penalty[owners])

    if steps is None and brief:
        evaluations = _STIFF_EVALUATIONS
    spent, earlier = 0, np.where(reduced.penalised, start.violation, 0.0)
    share = evaluations // _MULTIPLIER_UPDATES if reduced.penalised.any() else evaluations
    goal = max(accuracy, min(earlier.max(initial=0.0), 0.1) ** 2 * _INEXACT)
    # A curved limit is met exactly afterwards, by `riding.bent`, so what is missed here counts squared.
    strictness = np.ones(len(penalty))
    strictness[np.flatnonzero(curved_limits(problem))] = np.sqrt(accuracy)
    pairs = deque[Pair](maxlen=_MEMORY)
    while True:
        # A brief descent ends before the penalty has grown, and has no gradients to spare.
        stiffness = Stiffness.at(reduced, unknowns, multipliers * (not brief), penalty[owners], owners)
        budget.counts["gradients"] += len(stiffness.slopes)
        minimum = minimise(
            evaluate, admissible, unknowns, metric, stiffness, goal, min(evaluations - spent, share), pairs
        )
        unknowns, found, spent = minimum.unknowns, minimum.evaluation, spent + minimum.evaluations
        budget.report(f"descent on {len(breaks) - 1} intervals, objective {found.objective:.7g}")
        # This is the violation, or for a slack constraint the multiplier that it still has.
        change = np.abs(found.multipliers - multipliers) / penalty[owners]
        missed = np.zeros(len(penalty))
        np.maximum.at(missed, owners, change)
        worth = (reduced.weights * np.abs(found.multipliers)) @ (change * strictness[owners])
        multipliers = found.multipliers
        settled = (
            (missed * strictness).max(initial=0.0) <= _SETTLED_VIOLATION * accuracy
            and worth <= _SETTLED_WORTH * accuracy
            and goal <= accuracy
        )
        if (settled and minimum.converged) or spent >= evaluations:
            break
        stalling = (missed > _ENOUGH_PROGRESS * earlier) & (
            missed > (accuracy / strictness if minimum.converged else _FAR_OFF)
        )
        if stalling.any():
            pairs.clear()
        penalty = np.minimum(np.where(stalling, _PENALTY_GROWTH * penalty, penalty), _MOST_PENALTY)
        # Minimising exactly is wasted while the multipliers still move, and vital once they hardly do.
        earlier, goal = missed, _INEXACT * (reduced.weights * penalty[owners]) @ change**2
        goal = max(min(goal, max(accuracy, _INEXACT * missed.max(initial=0.0) ** 2)), _INEXACT**2 * accuracy)
    policy = _policy(reduced, unknowns, breaks[-1])
    priced = _from_rows(reduced, multipliers, minimum.prices, policy.controls.breaks)
    owed = e.sign * units.cost * (reduced.weights * multipliers) @ found.excess
    violation = float(missed.max(initial=0.0))
    return Descent(policy, priced, penalty, found.objective + owed, violation, spent < evaluations, accuracy)


def _integration_tolerance(problem: Formulation, accuracy: float) -> float:
    """An error in the cost moves the optimum only in second order, but one in a constraint in the first."""
    e = problem.equations
    limits_states = any(c.kind != "path" or ca.depends_on(c.expression, e.x) for c in e.constraints)
    tolerance = 3 * accuracy if limits_states else 1e-2 * np.sqrt(accuracy)
    return float(np.clip(tolerance, _FINEST_STEPS, _COARSEST_STEPS))


def _simulated(problem: Formulation, policy: Policy, multipliers: Multipliers) -> tuple[Candidate, Response]:
    fixed = problem.settled(policy.constants, float(policy.controls.breaks[-1]))
    breaks, e = policy.controls.breaks, problem.equations
    response = respond_through_dips(e, fixed.numbers, policy.controls, 1e-5)
    states = Piecewise.through(breaks, SAMPLES, response.states)
    path = Piecewise.through(breaks, PATH_NODES, multipliers.path(times_inside(breaks, PATH_NODES)))
    no_costates = Piecewise.constant(breaks, np.zeros(e.x.numel()))
    curves = states, policy.controls, no_costates
    return Candidate(fixed, response.objective, *curves, replace(multipliers, path=path)), response


def _units(rough: Candidate, response: Response) -> Units:
    sizes = constraint_sizes(rough.equations, rough.inputs(rough.nodes), rough.spans.ravel())
    # The first scale knows only the initial state. Errors far below the sizes reached since do not matter.
    cost, scale = cost_size(rough), response.scale.copy()
    scale[rough.equations.x.numel() :] = 0.1 * np.append(cost, sizes["integral"])
    return Units(cost, sizes, scale)


def _metric(reduced: ReducedProblem, rough: Candidate, unknowns: Array) -> Metric:
    problem, numbers = reduced.problem, rough.numbers
    points = off_the_edges(rough.inputs(_ENDS).without_multipliers(), numbers)
    own = np.abs(np.nan_to_num(Hamiltonian.of(rough.equations).control_slopes(points).curvature, posinf=0))
    typical, unit = np.median(own, axis=0), unit_curvature(numbers, points.u, reduced.units.cost)
    own = np.clip(own, typical / 10, typical * 10)
    weights = rough.states.widths.repeat(2)[:, None] / 2 / reduced.units.cost
    values = unknowns[unknowns.size - len(problem.free) :]
    ranges = np.array([np.ptp(problem.range_of(name)) for name in problem.free])
    of_constants = positive_or(np.maximum(np.abs(values), 0.01 * positive_or(ranges, 0.0))) ** -2.0
    return Metric(
        np.append(weights * np.maximum(own, _FLAT_CURVATURE * unit), of_constants),
        np.append(weights * np.maximum(own, LEAST_CURVATURE * unit), LEAST_CURVATURE * of_constants),
    )


def _policy(reduced: ReducedProblem, unknowns: Array, end: float) -> Policy:
    ends, values = np.split(unknowns, [int(np.prod(reduced.shape))])
    constants = dict(zip(reduced.problem.free, values.tolist()))
    breaks = reduced.fractions * constants.get(END, end)
    return Policy(Piecewise.through(breaks, _ENDS, ends.reshape(reduced.shape)), constants)


def _owners(reduced: ReducedProblem) -> Array:
    """The constraint that each row belongs to."""
    e = reduced.problem.equations
    along = np.tile(np.arange(len(e.involves_control)), reduced.shape[0] * len(PATH_FRACTIONS))
    return np.append(along, np.arange(len(e.involves_control), len(e.constraints))).astype(int)


def _to_rows(reduced: ReducedProblem, multipliers: Multipliers, breaks: Array) -> Array:
    e, sizes = reduced.problem.equations, reduced.units.constraints
    # The nearest node's value, since a polynomial through a point mass has lobes of the wrong sign.
    old = times_at(multipliers.path.breaks, radau(multipliers.path.degree + 1)[0]).ravel()
    nearest = np.searchsorted((old[1:] + old[:-1]) / 2, times_inside(breaks, PATH_FRACTIONS).ravel())
    density = multipliers.path(np.minimum(old, np.nextafter(old, 0)))[nearest]
    rows = [
        np.where(reduced.projected, 0.0, density * sizes["path"] * breaks[-1]),
        multipliers.final * sizes["final"],
        multipliers.integral * sizes["integral"],
    ]
    return np.concatenate([np.ravel(part) for part in rows]) * e.sign / reduced.units.cost


def _from_rows(reduced: ReducedProblem, rows: Array, prices: Array, breaks: Array) -> Multipliers:
    """`rows` are the multipliers of the penalised constraints, and `prices` those of the projected ones."""
    e, sizes = reduced.problem.equations, reduced.units.constraints
    along = reduced.shape[0] * len(PATH_FRACTIONS) * len(sizes["path"])
    path, final, integral = np.split(rows * e.sign * reduced.units.cost, [along, along + len(sizes["final"])])
    masses = path.reshape(reduced.shape[0], len(PATH_FRACTIONS), len(sizes["path"])) * PATH_WEIGHTS[:, None]
    # The start of an interval is the last node of the one before; for the controls, it is nearest the first.
    at_start, masses, widths = masses[:, 0], masses[:, 1:].copy(), np.diff(breaks)
    masses[:, 0] += np.where(e.involves_control, at_start, 0.0)
    masses[:-1, -1] += np.where(e.involves_control, 0.0, at_start[1:] * (widths[1:] / widths[:-1])[:, None])
    density = masses / radau(len(PATH_NODES))[1][:, None] / sizes["path"] / breaks[-1]
    at_ends = prices.reshape(len(widths), 2, prices.shape[1]) * e.sign * reduced.units.cost
    at_ends /= widths[:, None, None] / 2
    density[..., reduced.projected] = Piecewise.through(breaks, _ENDS, at_ends).at(PATH_NODES)
    return Multipliers(
        Piecewise.through(breaks, PATH_NODES, density), final / sizes["final"], integral / sizes["integral"]
    )
