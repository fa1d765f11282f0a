"""The certificate for delays, a Caputo order and discrete time. It asks only `Dynamics` how they differ.

It takes the control and the constraints' multipliers. The states, the cost and the costates it integrates
itself, by another method than the solver's, and those are what the user gets.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.dynamics.kinds.interface import Dynamics, Motion
from epicontrol.dynamics.kinds.table import dynamics_of
from epicontrol.dynamics.poles import PoleError
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array, peak
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import Piecewise, lobatto, times_at
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.constraints import ConstraintResult, path_peaks, violation
from epicontrol.solution.sizes import (
    constraint_sizes,
    cost_size,
    costate_sizes,
    modest_ranges,
    state_floor,
    state_sizes,
)
from epicontrol.verify.active_set import active_stretches
from epicontrol.verify.certify import Certificate
from epicontrol.verify.minimum import minimum_gap
from epicontrol.verify.pontryagin import Measure
from epicontrol.verify.probes import Policy
from epicontrol.verify.replay import SLACK, Replay
from epicontrol.verify.restricted import inadmissible
from epicontrol.verify.stationarity import wrong_sign_gap

_SAMPLES, _WEIGHTS = lobatto(12)
_ERROR_GROWTH = 10.0  # the integrator's global error, as a multiple of its tolerance; by trial
_SMALL = 0.02  # of the way to a large change
_SCREENING_TOLERANCE = 1e-5


def certify_any_kind(problem: Formulation, claimed: Candidate, tol: float) -> Certificate:
    """Test `claimed` on `problem`, to the relative accuracy `tol`.

    `with_probes` completes the certificate.
    """
    claimed, dynamics = replace(claimed, problem=problem), dynamics_of(problem)
    if broken := inadmissible(problem.equations.control_names, problem.numbers, claimed.controls):
        return Certificate(problem, claimed, broken)
    accuracy = _accuracy(tol)
    try:
        (motion,) = dynamics.integrate([dynamics], [claimed.controls], accuracy)
        dynamics.refuse_poles(motion)
        verified = _with_costates(claimed, motion, accuracy)
    except PoleError as pole:
        return Certificate(problem, claimed, pole.cause(problem.numbers.start), hopeless=True)
    except IntegrationError:
        return Certificate(problem, claimed, str(Replay()))
    replayed = _replay(claimed, verified, motion, tol)
    assert replayed.sizes is not None
    minimum = minimum_gap(verified)
    savings = {
        f"the control minimises the Hamiltonian only to {minimum.total:.1e} of the cost": minimum.total,
        "a constraint's multiplier has the wrong sign": wrong_sign_gap(verified, replayed.sizes),
    }
    gaps = _by_interval(minimum.by_interval, verified, claimed.states.breaks)
    found = Certificate(problem, verified, "", replayed, sum(savings.values()), gaps, costate_error=0.0)
    if replayed.shortfall(tol) > 1:
        return replace(found, failure=str(replayed))
    if found.error <= tol:
        return found
    if minimum.distant > max(tol, minimum.total) / 2:
        failure = (
            f"a control far from the one found lowers the Hamiltonian, by {minimum.distant:.1e} of the cost"
        )
        return replace(found, failure=failure, better=Policy(minimum.better, {}))
    return replace(found, failure=max(savings, key=lambda reason: savings[reason]))


def _accuracy(tol: float) -> float:
    return float(np.clip(1e-3 * tol, 1e-13, 1e-8))


def _with_costates(claimed: Candidate, motion: Motion, accuracy: float) -> Candidate:
    """`claimed` with the states and the cost of `motion` and the costates along it, on common breaks."""
    dynamics = claimed.dynamics
    objective, _ = dynamics.totals(motion)
    if not np.isfinite(objective):
        raise IntegrationError
    along = replace(claimed, objective=objective, states=motion.states)
    # The solver's costates only tell the integrator what size to expect.
    sizes = costate_sizes(claimed, claimed.costates.coefficients[:1], state_sizes(motion.states.coefficients))
    curves = along.curves._replace(costates=Piecewise.constant(motion.states.breaks[[0, -1]], 1e-1 * sizes))
    costates = dynamics.integrate_adjoint(curves, along.endpoint_slopes().by_state, accuracy)
    return Candidate.joining(claimed.problem, objective, along.curves._replace(costates=costates))


def _by_interval(values: Array, verified: Candidate, breaks: Array, combine: np.ufunc = np.add) -> Array:
    """`values`, one for each interval of `verified`, combined over each interval of the coarser `breaks`."""
    return np.asarray(combine.reduceat(values, np.searchsorted(verified.states.breaks, breaks[:-1])))


def path_errors(verified: Candidate, breaks: Array, sizes: Array) -> tuple[Array, Array]:
    """By interval of `breaks`: the worst relative violation of a path constraint, and ∫ |ν g| over the cost.

    That integral bounds what the violations gain, and what the multipliers on slack constraints could.
    """
    if not len(sizes):
        return np.zeros(len(breaks) - 1), np.zeros(len(breaks) - 1)
    points = verified.inputs(_SAMPLES)
    excess = verified.equations.along(*points.primal).path_excess
    broken = (path_peaks(verified.equations, excess, _SAMPLES)[0] / sizes).max(axis=1)
    worth = (
        np.abs(points.path * excess).sum(axis=1).reshape(-1, len(_SAMPLES))
        @ _WEIGHTS
        * verified.states.widths
    )
    return _by_interval(broken, verified, breaks, np.maximum), _by_interval(
        worth, verified, breaks
    ) / cost_size(verified)


def _excesses(dynamics: Dynamics, motion: Motion) -> dict[str, Array]:
    """The left side less the right side, for each kind of constraint: shape (points, constraints)."""
    e = dynamics.equations.instantaneous
    _, final, budgets = e.at_end(*dynamics.final_point(motion))
    path = e.along(*dynamics.quadrature(motion)[0]).path_excess
    return {"path": path, "final": final, "integral": dynamics.totals(motion)[1] - budgets}


def _replay(claimed: Candidate, verified: Candidate, motion: Motion, tol: float) -> Replay:
    """The difference between the two costs, and how the constraints hold."""
    e, cost, multipliers = verified.equations, cost_size(verified), verified.multipliers
    sizes = constraint_sizes(e, verified.inputs(verified.nodes), verified.spans.ravel())
    broken, worth = (
        part.item() for part in path_errors(verified, motion.states.breaks[[0, -1]], sizes["path"])
    )
    results, excesses = {}, _excesses(verified.dynamics, motion) if e.constraints else {}
    prices = {
        "path": verified.masses().sum(axis=(0, 1)),
        "final": multipliers.final,
        "integral": multipliers.integral,
    }
    stretches = active_stretches(verified, sizes["path"], cost) if len(sizes["path"]) else []
    for kind, excess in excesses.items():
        missed = peak(violation(e, kind, excess))
        broken = max(broken, float((missed / sizes[kind]).max(initial=0.0)))
        if kind != "path":
            worth += float(np.abs(prices[kind] * excess).sum()) / cost
        for i, constraint in enumerate(e.of_kind(kind)):
            when = stretches[i] if kind == "path" else ()
            active = bool(when if kind == "path" else abs(excess[0, i]) <= SLACK * tol * sizes[kind][i])
            price = 0.0 - float(prices[kind][i]) if active else 0.0
            results[constraint] = ConstraintResult(
                kind, constraint.text, active, when, price, float(missed[i])
            )
    difference = abs(verified.objective - claimed.objective) / cost
    return Replay(
        cost_error=float(np.nan_to_num(difference + worth, nan=np.inf)) + _ERROR_GROWTH * _accuracy(tol),
        state_error=_accuracy(tol),
        constraint_error=broken,
        constraints=tuple(results[constraint] for constraint in e.constraints),
        states=motion.states,
        sizes=sizes,
    )


def with_probes(found: Certificate, controls: Piecewise, tol: float, large: bool) -> Certificate:
    """`found`, unless one of a few other controls does better. That refutes a saddle or a poor local optimum.

    `controls` are those of `found`, on the solver's mesh. Only small changes are tried, unless `large`.
    """
    verified, sizes = found.candidate, found.replay.sizes
    assert sizes is not None
    dynamics, e, cost = verified.dynamics, verified.equations, cost_size(verified)

    def outcome(motion: Motion | None) -> tuple[float, Array]:
        """The cost to minimise, and the relative violation of each constraint."""
        if motion is None:
            return np.inf, np.zeros(1)
        excesses = _excesses(dynamics, motion) if e.constraints else {}
        missed = [peak(violation(e, kind, excess)) / sizes[kind] for kind, excess in excesses.items()]
        return e.sign * dynamics.totals(motion)[0], np.concatenate([np.zeros(1), *missed])

    rivals = list(_changes(verified, controls, large))
    (own, tolerated), *screened = map(outcome, _motions(dynamics, [controls, *rivals], _SCREENING_TOLERANCE))
    promising = [
        (value, index)
        for index, (value, missed) in enumerate(screened)
        if value < own - tol * cost / 2 and (missed <= tolerated).all()
    ]
    if not promising:
        return found
    rival = rivals[min(promising)[1]]
    value, missed = outcome(_motions(dynamics, [rival], _accuracy(tol))[0])
    saving = (e.sign * verified.objective - value) / cost
    if not saving > tol or missed.max() > found.replay.constraint_error:
        return found
    failure = f"another admissible policy reaches {e.sign * value:.7g}, against {verified.objective:.7g}"
    return replace(found, failure=failure, gap=max(found.gap, saving), better=Policy(rival, {}))


def _motions(dynamics: Dynamics, controls: list[Piecewise], tolerance: float) -> list[Motion | None]:
    """None for a control under which the model breaks down."""
    try:
        return list(dynamics.integrate([dynamics] * len(controls), controls, tolerance))
    except IntegrationError:
        if len(controls) == 1:
            return [None]
        return [_motions(dynamics, [each], tolerance)[0] for each in controls]


def _changes(verified: Candidate, controls: Piecewise, large: bool) -> Iterator[Piecewise]:
    """Towards each bound, towards one early and the other late, and towards the two in turn."""
    numbers, own = verified.numbers, controls.coefficients
    reach = np.maximum(modest_ranges(numbers), peak(own))
    low, high = np.maximum(numbers.lower, -reach + own[:, 0]), np.minimum(numbers.upper, reach + own[:, 0])
    is_early = np.where(numbers.every > 0, True, controls.breaks[1:, None] <= numbers.end / 2)
    low, high = low.min(axis=0), high.max(axis=0)
    is_even = np.where(numbers.every > 0, True, np.arange(len(own))[:, None] % 2 == 0)
    for levels in (
        low,
        high,
        np.where(is_early, low, high),
        np.where(is_early, high, low),
        np.where(is_even, low, high),
    ):
        other = np.zeros_like(own)
        other[:, 0] = levels
        for share in (_SMALL, 1.0) if large else (_SMALL,):
            yield Piecewise(controls.breaks, own + share * (other - own))


def conditions_of_any_kind(claimed: Candidate, found: Certificate, tol: float) -> dict[str, Measure]:
    """How far a result's own states and costates are from those of its certificate, `found`, and its gap."""
    if found.gaps is None:
        return {}
    verified, breaks = found.candidate, claimed.states.breaks
    times = times_at(breaks, np.array([0.5])).ravel()
    here, there = (
        each.inputs_at(times[times <= verified.dynamics.bounded_until]) for each in (verified, claimed)
    )
    states = state_sizes(here.x, state_floor(verified))
    costates = costate_sizes(verified, here.costate, states)
    return {
        "dynamics": Measure(float((peak(here.x - there.x) / states).max()), SLACK * tol),
        "adjoint": Measure(float((peak(here.costate - there.costate) / costates).max()), 100 * tol),
        "minimum": Measure(found.gap, 10 * tol),
    }
