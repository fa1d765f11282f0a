"""The first test: integrate the control afresh, and compare the cost, the states and the constraints."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.dynamics.ode import SAMPLES, Response, respond_through_dips
from epicontrol.dynamics.poles import PoleError, refuse_poles
from epicontrol.dynamics.switches import hidden_jumps
from epicontrol.numerics.functions import Array, distinct, peak
from epicontrol.numerics.integrator import EXPLICIT, STIFF, IntegrationError
from epicontrol.numerics.piecewise import INSTANT, Piecewise, flat, lobatto
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.constraints import ConstraintResult, path_peaks, violation
from epicontrol.solution.crossings import jumps_of
from epicontrol.solution.sizes import constraint_sizes, cost_size, state_floor, state_sizes
from epicontrol.verify.active_set import active_stretches

# States and constraints may be off by this many times `tol`, relative to their size; the cost by `tol`.
SLACK = 10.0
# Dense enough to see a constraint's peak between collocation points.
CONSTRAINT_SAMPLES, _ = lobatto(24)
# Points at which neither method knows its states but by interpolation.
_STATE_SAMPLES, _ = lobatto(9)
# The integrator's global error, as a multiple of its tolerance; by trial on problems with closed forms.
_ERROR_GROWTH = 10.0
_NEARBY = 2  # intervals


@dataclass(frozen=True)
class Replay:
    """Relative differences between a candidate and the integration of its control.

    states : the integrated states, or None if the integration broke down.
    method, scale : the integrator that succeeded and the sizes that it used, for further integrations.
    stiff : the stiff integrator succeeded, and the explicit one was not left untried.
    sizes : for each kind of constraint, what a violation is relative to.
    pole : the complaint, if the states pass through one.
    """

    cost_error: float = np.inf
    state_error: float = np.inf
    constraint_error: float = np.inf
    constraints: tuple[ConstraintResult, ...] = ()
    states: Piecewise | None = None
    method: str = EXPLICIT
    scale: Array | None = None
    stiff: bool = False
    sizes: dict[str, Array] | None = None
    pole: str = ""

    def shortfall(self, tol: float) -> float:
        """The worst error as a multiple of what `tol` allows."""
        return max(self.cost_error, self.state_error / SLACK, self.constraint_error / SLACK) / tol

    def __str__(self) -> str:
        if not np.isfinite(self.state_error):
            return self.pole or "the control could not be integrated"
        found = f"integrating the control changes the cost by {self.cost_error:.1e}"
        found += f" and the states by {self.state_error:.1e}"
        return found + (
            f", and misses a constraint by {self.constraint_error:.1e}" if self.constraints else ""
        )


def replay(
    candidate: Candidate,
    tol: float,
    grid: Array | None = None,
    methods: tuple[str, ...] = (EXPLICIT, STIFF),
    restart: bool = False,
) -> Replay:
    """Integrate the candidate's control with an adaptive method, far more accurately than `tol`.

    `grid` holds the candidate's breaks and any others at which the integrator is to restart. With `restart`,
    each of the candidate's intervals starts from the candidate's own state.
    """
    grid = candidate.states.breaks if grid is None else grid
    usual, tight = (float(np.clip(share * tol, 1e-13, 1e-5 * share)) for share in (1e-3, 1e-5))
    # A step across a jump has a hundred times the error that it reckons with.
    if not hidden_jumps(candidate.problem):
        found = _replay(candidate, tol, grid, usual, methods, restart)
        if found.shortfall(tol) <= 1 or usual == tight:
            return found
    # Sensitive dynamics magnify the integrator's own error too.
    found = _replay(candidate, tol, grid, tight, methods, restart)
    return replace(found, cost_error=found.cost_error + _ERROR_GROWTH * (usual - tight))


def _replay(
    candidate: Candidate, tol: float, grid: Array, accuracy: float, methods: tuple[str, ...], restart: bool
) -> Replay:
    fine = candidate.on(grid)
    equations, numbers = fine.equations, fine.numbers
    fractions = CONSTRAINT_SAMPLES if equations.of_kind("path") else _STATE_SAMPLES
    claimed = fine.states.at(fractions)
    sizes, cost = state_sizes(claimed, state_floor(candidate)), cost_size(candidate)
    spans = np.outer(fine.states.widths, lobatto(len(fractions))[1]).ravel()
    allowed = constraint_sizes(equations, fine.inputs(fractions), spans)
    seeds = np.where(numbers.initial != 0, np.minimum(np.abs(numbers.initial), sizes), sizes)
    scale = np.concatenate([1e-2 * np.maximum(seeds, 1e-9 * sizes), [0.1 * cost], 0.1 * allowed["integral"]])
    edges = np.searchsorted(grid, candidate.states.breaks if restart else grid[[0, -1]])
    try:
        pieces = [
            respond_through_dips(
                equations,
                numbers,
                fine.controls.between(first, last),
                accuracy,
                fractions=fractions,
                scale=scale,
                methods=methods,
                start=claimed[first, 0] if first else numbers.initial,
            )
            for first, last in itertools.pairwise(edges)
        ]
        refuse_poles(equations, numbers, fine.controls, fractions, np.concatenate([p.states for p in pieces]))
    except PoleError as pole:
        return Replay(pole=pole.cause(numbers.start))
    except IntegrationError:
        return Replay()
    response = _joined(candidate, pieces) if restart else pieces[0]
    results, broken, cost_of_violation = _constraint_results(
        candidate, fine, response, fractions, allowed, tol
    )
    difference = abs(response.objective - candidate.objective) + cost_of_violation
    states = Piecewise.through(grid, fractions, response.states)
    return Replay(
        cost_error=float(np.nan_to_num(difference / cost, nan=np.inf)) + _ERROR_GROWTH * accuracy,
        state_error=float((peak(response.states - claimed) / sizes).max()),
        constraint_error=broken,
        constraints=results,
        states=Piecewise.through(grid, SAMPLES, states.at(SAMPLES)),
        method=response.method,
        scale=response.scale,
        stiff=response.method == STIFF and EXPLICIT not in methods[methods.index(STIFF) :],
        sizes=allowed,
    )


def _joined(candidate: Candidate, pieces: list[Response]) -> Response:
    """One response for each of the candidate's intervals, as one. The costate prices each restart's jump."""
    problem, start = candidate.problem, np.zeros(1)
    reached = np.array([piece.states[-1, -1] for piece in pieces])
    terminals = problem.equations.at_end(
        candidate.states.breaks[1:, None], reached, problem.numbers.parameters
    ).terminal
    jumps = (reached[:-1] - candidate.states.at(start)[1:, 0]) * candidate.costates.at(start)[1:, 0]
    return Response(
        np.concatenate([piece.states for piece in pieces]),
        sum(piece.objective for piece in pieces) - terminals[:-1].sum() + jumps.sum(),
        np.sum([piece.integrals for piece in pieces], axis=0),
        STIFF if any(piece.method == STIFF for piece in pieces) else pieces[0].method,
        pieces[0].scale,
    )


def _constraint_results(
    candidate: Candidate,
    fine: Candidate,
    response: Response,
    fractions: Array,
    sizes: dict[str, Array],
    tol: float,
) -> tuple[tuple[ConstraintResult, ...], float, float]:
    """Each constraint's result, the worst relative violation, and what the violations are worth in cost."""
    e, multipliers = candidate.equations, candidate.multipliers
    if not e.constraints:
        return (), 0.0, 0.0
    points = fine.inputs(fractions)._replace(x=flat(response.states))
    _, final, budgets = e.at_end(fine.states.breaks[-1], points.x[-1], points.p)
    along = e.along(*points.primal).path_excess
    # The first sample of each of the candidate's own intervals, which is where its multipliers belong.
    intervals = len(fractions) * np.searchsorted(fine.states.breaks, candidate.states.breaks[:-1])
    found = {
        "path": (along, intervals, candidate.masses().sum(axis=1)),
        "final": (final, np.zeros(1, int), multipliers.final[None]),
        "integral": (response.integrals - budgets, np.zeros(1, int), multipliers.integral[None]),
    }
    stretches = active_stretches(candidate, sizes["path"], cost_size(candidate))
    results, worst, worth = {}, 0.0, 0.0
    for kind, (excess, groups, prices) in found.items():
        missed = violation(e, kind, excess)
        if kind == "path" and missed.size:
            missed = path_peaks(e, excess, fractions)[0].repeat(len(fractions), axis=0)
        # Where a cap is only touched, its multiplier sits on a node beside the peak that breaks it.
        padded = np.pad(np.maximum.reduceat(missed, groups), ((_NEARBY, _NEARBY), (0, 0)))
        nearby = np.max([padded[shift : shift + len(groups)] for shift in range(2 * _NEARBY + 1)], axis=0)
        distance = np.maximum(nearby, np.minimum.reduceat(np.abs(excess), groups))
        worth += float((np.abs(prices) * distance).sum())
        worst = max(worst, float((peak(missed) / sizes[kind]).max(initial=0.0)))
        for i, constraint in enumerate(e.of_kind(kind)):
            when = stretches[i] if kind == "path" else ()
            active = bool(when if kind == "path" else abs(excess[0, i]) <= SLACK * tol * sizes[kind][i])
            price = 0.0 - float(prices[:, i].sum()) if active else 0.0
            results[constraint] = ConstraintResult(
                constraint.written_kind, constraint.text, active, when, price, float(missed[:, i].max())
            )
    return tuple(results[constraint] for constraint in e.constraints), worst, worth


def broken_instant(candidate: Candidate, dates: Array, tol: float) -> str:
    """The complaint if a path constraint is broken at one instant alone, as `t == 50` or `t >= end` can be.

    All other tests stay an instant inside each interval.
    """
    e, end = candidate.equations, candidate.numbers.end
    if not e.of_kind("path") or not jumps_of(e):
        return ""
    instants = distinct([0.0, end], dates)
    points = candidate.inputs_at(instants)
    sizes = constraint_sizes(e, candidate.inputs(candidate.nodes), candidate.spans.ravel())["path"]

    def missed(shift: float) -> Array:
        t = np.clip(instants + shift * INSTANT * end, 0.0, end)[:, None]
        return violation(e, "path", e.along(*points._replace(t=t).primal).path_excess)

    before, after = missed(-1), missed(1)
    before[0], after[-1] = 0.0, 0.0
    for instant, index in np.argwhere(missed(0) > np.maximum(before, after) + SLACK * tol * sizes):
        return (
            f'the path constraint "{e.of_kind("path")[index].text}" applies at the single instant '
            f"t = {candidate.numbers.start + instants[instant]:g}, and is broken there. Write it as a point "
            "or a final constraint, or give it "
            "some length"
        )
    return ""
