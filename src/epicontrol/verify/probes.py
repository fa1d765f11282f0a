"""The last guard, which needs no derivatives: simulate other policies, and see whether one does better."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from epicontrol.base.errors import InputError, SolveError
from epicontrol.dynamics.ode import SAMPLES, Response, on_calendar, resolved_response, respond
from epicontrol.dynamics.switches import hidden_jumps
from epicontrol.model.formulation import Formulation
from epicontrol.model.settings import END
from epicontrol.numerics.functions import Array, peak
from epicontrol.numerics.integrator import EXPLICIT, IntegrationError
from epicontrol.numerics.piecewise import Piecewise, flat, times_inside
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.constraints import violation
from epicontrol.solution.guess import Guess
from epicontrol.solution.sizes import cost_size
from epicontrol.verify.box_search import zoom
from epicontrol.verify.replay import Replay

# Probes are screened with a loose integration. One that looks better is integrated again, accurately.
_SCREENING_TOLERANCE = 1e-4
_SMALL = 0.02  # of the way to a large change
_MOST_SINGLED_OUT = 4  # controls, and free constants, that are changed one at a time
# Where the cost may jump between the candidate and a large change, the whole way is searched.
_SHARES = np.linspace(0.0, 1.0, 9)
_ZOOMS = 4
_AT_ITS_BOUND = 1e-6  # a barrier leaves a constant so near it; that way holds nothing to search
_MOST_CONFIRMED = 3
_MOST_PAIRS = 2

T = TypeVar("T")


@dataclass(frozen=True)
class Policy:
    """Controls, and values for the free constants and a free horizon. The controls end at that horizon."""

    controls: Piecewise
    constants: Mapping[str, float]

    def as_guess(self, problem: Formulation) -> Guess:
        def control(index: int) -> Callable[[float], float]:
            return lambda t: float(self.controls(np.array(t))[index])

        return {name: control(index) for index, name in enumerate(problem.controls)} | dict(self.constants)

    def towards(self, other: Policy, share: float) -> Policy:
        """The policy a `share` of the way to `other`, whose controls have the same shape."""

        def blend(here: Array | float, there: Array | float) -> Array:
            return np.asarray((1 - share) * here + share * there)

        constants = {
            name: float(blend(value, other.constants[name])) for name, value in self.constants.items()
        }
        stretch = constants[END] / self.constants[END] if END in constants else 1.0
        coefficients = blend(self.controls.coefficients, other.controls.coefficients)
        return Policy(Piecewise(self.controls.breaks * stretch, coefficients), constants)


@dataclass(frozen=True)
class Refutation:
    """An admissible policy that was simulated and does better, by `saving` of the cost."""

    policy: Policy
    objective: float
    saving: float


class _Look(NamedTuple):
    cost: float
    policy: Policy


def policy_of(problem: Formulation, candidate: Candidate) -> Policy:
    values = candidate.numbers.values
    return Policy(candidate.controls, {name: values[name] for name in problem.free})


def refutation(
    problem: Formulation,
    candidate: Candidate,
    replayed: Replay,
    tol: float,
    large: bool,
    rivals: Sequence[Policy],
) -> Refutation | None:
    """The best of a few changes that beats the candidate by more than `tol`: small ones, and `large` ones."""
    prober, own = _Prober(problem, candidate, replayed), policy_of(problem, candidate)
    reference, has_jumps = prober.screened(own), bool(hidden_jumps(problem))
    looks: list[_Look] = []
    for number, change in enumerate(_large_changes(problem, candidate, own)):
        changes_constant = any(
            not math.isclose(value, own.constants[name], rel_tol=_AT_ITS_BOUND)
            for name, value in change.constants.items()
        )
        if number < 2 or changes_constant:
            looks.append(prober.look(own.towards(change, _SMALL)))
        if large and (changes_constant or has_jumps):
            looks += _along_the_way(prober, own, change, reference)
        elif large:
            looks.append(prober.look(change))
    for trade in _trades(problem, candidate, own):
        looks += map(
            prober.look, (own.towards(trade, _SMALL), trade) if large else [own.towards(trade, _SMALL)]
        )
    claimed, cost = problem.equations.sign * candidate.objective, cost_size(candidate)
    # Screening errs alike for the candidate and for a small change, so the screened candidate is the bar.
    bar = (reference if np.isfinite(reference) else claimed) - tol * cost / 2
    promising = sorted((look for look in looks if look.cost < bar), key=lambda look: look.cost)
    for policy in (*rivals, *(look.policy for look in promising[:_MOST_CONFIRMED])):
        confirmed = prober.confirmed(policy, tol)
        if (saving := (claimed - confirmed) / cost) > tol:
            return Refutation(policy, problem.equations.sign * confirmed, saving)
    return None


def _along_the_way(prober: _Prober, own: Policy, change: Policy, reference: float) -> list[_Look]:
    """Policies between `own` and `change`, and more of them round the deepest well on the way."""
    looks = [prober.look(own.towards(change, share)) for share in _SHARES[1:]]
    costs = np.array([reference, *(look.cost for look in looks), np.inf])
    wells = 1 + np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))

    def cost_at(share: float) -> float:
        looks.append(prober.look(own.towards(change, share)))
        return looks[-1].cost

    if len(wells):
        deepest = wells[[costs[wells].argmin()]]
        low, high = _SHARES[deepest - 1], _SHARES[np.minimum(deepest + 1, len(_SHARES) - 1)]
        zoom(np.vectorize(cost_at, otypes=[float]), low, _SHARES[deepest], high, _ZOOMS)
    return looks


def _large_changes(problem: Formulation, candidate: Candidate, own: Policy) -> Iterator[Policy]:
    """Policies far from `own`. First come all controls at their lower bounds, and all at their upper ones."""
    numbers, present = candidate.numbers, own.controls.coefficients
    free = np.flatnonzero((numbers.lower < numbers.upper) & ~numbers.levelled)

    def constant(levels: Array) -> Array:
        coefficients = np.zeros_like(present)
        coefficients[:, 0] = levels
        return np.where(numbers.levelled, present, coefficients)

    if len(free):
        low, middle, high = (constant(numbers.controls_at(share)) for share in (0.0, 0.5, 1.0))
        changes = [low, high, middle, low + high - present]
        for control in _some_of(free.tolist()) if len(free) > 1 else ():
            alone = np.arange(present.shape[2]) == control
            changes += [np.where(alone, low, present), np.where(alone, high, low)]
        for coefficients in changes:
            yield Policy(Piecewise(own.controls.breaks, coefficients), own.constants)
    for name in _some_of(list(own.constants)):
        for end in _reach(problem, name, own.constants[name]):
            yield Policy(own.controls, {**own.constants, name: end})


def _some_of(items: Sequence[T]) -> Sequence[T]:
    """All of a few, or else a few that are evenly spread."""
    return items[:: math.ceil(len(items) / _MOST_SINGLED_OUT) or 1]


def _trades(problem: Formulation, candidate: Candidate, own: Policy) -> Iterator[Policy]:
    """Changes in two things at once. An even split between two like things can be a saddle."""
    numbers, present = candidate.numbers, own.controls.coefficients
    pointwise = (numbers.lower < numbers.upper) & ~numbers.restricted
    shared = np.flatnonzero(pointwise & bool(problem.equations.constraints))
    for giver, taker in itertools.islice(itertools.permutations(shared, 2), _MOST_PAIRS):
        given = present[..., giver].copy()
        given[:, 0] -= numbers.controls_at(0.0)[giver]
        coefficients = present.copy()
        coefficients[..., giver] -= given
        coefficients[..., taker] += given
        yield Policy(Piecewise(own.controls.breaks, coefficients), own.constants)
    for pair in itertools.islice(itertools.combinations(problem.free_parameters, 2), _MOST_PAIRS):
        for signs in itertools.product((-1, 1), repeat=2):
            ends = [_reach(problem, name, own.constants[name])[sign > 0] for name, sign in zip(pair, signs)]
            step = min(abs(end - own.constants[name]) for name, end in zip(pair, ends))
            moved = {name: own.constants[name] + sign * step for name, sign in zip(pair, signs)}
            if step:
                yield Policy(own.controls, {**own.constants, **moved})


def _reach(problem: Formulation, name: str, value: float) -> tuple[float, float]:
    """The range of a free constant, made finite. A horizon stays above zero."""
    low, high = problem.range_of(name)
    far = 3 * max(abs(value), abs(problem.numbers.values[name])) or 1.0
    low = max(low, 1e-3 * value) if name == END else low
    return low if np.isfinite(low) else value - far, high if np.isfinite(high) else value + far


class _Prober:
    """The cost of a policy, as for a minimum. It is infinite if the policy is not admissible."""

    def __init__(self, problem: Formulation, candidate: Candidate, replayed: Replay) -> None:
        self._problem, self._candidate, self._replayed = problem, candidate, replayed
        self._own = policy_of(problem, candidate).constants

    def look(self, policy: Policy) -> _Look:
        return _Look(self.screened(policy), policy)

    def screened(self, policy: Policy) -> float:
        e, replayed = self._problem.equations, self._replayed
        fractions = SAMPLES if e.of_kind("path") else np.array([0.0, 1.0])
        try:
            fixed = self._settled(policy)
            # The calendar is of time alone, so other initial states need no new survey.
            dated = replace(fixed.numbers, initial=self._candidate.numbers.initial)
            control = on_calendar(e, dated, policy.controls)
            response = respond(
                e,
                fixed.numbers,
                control,
                _SCREENING_TOLERANCE,
                fractions=fractions,
                scale=replayed.scale,
                methods=tuple(dict.fromkeys([EXPLICIT, replayed.method])),
            )
        except (InputError, IntegrationError, SolveError):
            return np.inf
        return self._cost(fixed, control, response, fractions, 10 * _SCREENING_TOLERANCE)

    def confirmed(self, policy: Policy, tol: float) -> float:
        e, accuracy = self._problem.equations, float(np.clip(1e-4 * tol, 1e-13, 1e-9))
        try:
            fixed = self._settled(policy)
            control, response = resolved_response(e, fixed.numbers, policy.controls, accuracy)
        except (InputError, IntegrationError, SolveError):
            return np.inf
        return self._cost(
            fixed, control, response, SAMPLES, max(self._replayed.constraint_error, 10 * accuracy)
        )

    def _settled(self, policy: Policy) -> Formulation:
        if policy.constants == self._own:
            return self._candidate.problem
        return self._problem.settled(policy.constants, float(policy.controls.breaks[-1]))

    def _cost(
        self, fixed: Formulation, control: Piecewise, response: Response, fractions: Array, slack: float
    ) -> float:
        """A violation within `slack` is tolerated, but paid for at its multiplier."""
        e, numbers, sizes = fixed.equations, fixed.numbers, self._replayed.sizes
        cost = e.sign * response.objective
        if e.constraints and sizes:
            t, x = times_inside(control.breaks, fractions).reshape(-1, 1), flat(response.states)
            u = np.clip(flat(control.at(fractions)), numbers.lower, numbers.upper)
            _, final, budgets = e.at_end(numbers.end, x[-1], numbers.parameters)
            multipliers = self._candidate.multipliers
            for kind, excess, prices in (
                (
                    "path",
                    e.along(t, x, u, numbers.parameters).path_excess,
                    np.abs(self._candidate.masses()).sum(axis=(0, 1)),
                ),
                ("final", final, multipliers.final),
                ("integral", response.integrals - budgets, multipliers.integral),
            ):
                missed = peak(violation(e, kind, excess))
                if (missed > slack * sizes[kind]).any():
                    return np.inf
                cost += np.abs(prices) @ missed
        return float(cost) if np.isfinite(cost) else np.inf
