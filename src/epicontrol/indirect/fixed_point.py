"""Driving the sweep to its fixed point: Anderson mixing, safeguarded by a line search on the cost.

The plain relaxed sweep oscillates on long horizons and small weights (Sharp, Burrage and Simpson 2021).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epicontrol.base.budget import Budget
from epicontrol.dynamics.ode import SAMPLES
from epicontrol.indirect.passes import Forward, Passes, Sweep
from epicontrol.numerics.functions import Array, peak, positive_or
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import lobatto
from epicontrol.solution.sizes import control_sizes

_, _QUADRATURE_WEIGHTS = lobatto(len(SAMPLES))

# All by trial.
_MOST_STEPS = 400
_STALLED_AFTER = 60  # steps without a better sweep
_CREEPING, _CREPT_AFTER = 1e-2, 6  # and fewer of them, once the relaxation is so small
_MERIT_NOISE = 20  # merits within this many times the integrators' accuracy cannot be told apart
_SATURATED_WEIGHT = 1e-2  # a target beyond its bound does not move the control, so it counts for little
_STEEP = 1e-2  # a target is steep if it crosses the control's range in less than this share of the horizon
_MEMORY = 12  # earlier sweeps that are mixed
_RANK_CUTOFF = 1e-7  # late sweeps are nearly dependent; smaller singular values are dropped
_MIXED_LENGTHS = (1.0, 0.3)  # the shares of a mixed step that are tried
_MIXED_GROWTH, _RELAXED_GROWTH = 2.0, 1.1  # the factor by which each kind of step may raise the residual
_LENGTHEN, _SHORTEN, _MOST_SHORTENINGS = 2, 3, 25  # the line search of a relaxed step


@dataclass(frozen=True)
class Iterate:
    """Where the iteration stands.

    passes : what makes the next sweep.
    sweep : the present one.
    relaxation : the share of `sweep.change` that the last relaxed step took, in (0, 1].
    """

    passes: Passes
    sweep: Sweep
    relaxation: float = 1.0

    @cached_property
    def wanted_sizes(self) -> Array:
        """The size of each control, as the law would have it."""
        numbers = self.passes.problem.numbers
        return control_sizes(numbers, np.clip(self.sweep.wanted, numbers.lower, numbers.upper))

    @cached_property
    def target_sizes(self) -> Array:
        """What a change in each target is relative to: shape (panels, controls).

        Where a target is steep, a change in it only shifts the time at which the control switches.
        """
        wanted, breaks, minimiser = self.sweep.wanted, self.sweep.forward.breaks, self.passes.system.minimiser
        swings = np.ptp(wanted, axis=1) * (_STEEP * breaks[-1] / np.diff(breaks))[:, None]
        sizes = np.maximum(self.wanted_sizes, np.minimum(swings, peaks := peak(wanted)))
        return sizes if minimiser is None else np.where(minimiser.bang_bang, positive_or(peaks), sizes)

    @property
    def switches_abruptly(self) -> bool:
        """Whether a control is bang-bang, or has so small a weight that it might as well be."""
        return self.passes.system.has_bang_bang or bool(
            (self.target_sizes > self.wanted_sizes / _STEEP).any()
        )

    @cached_property
    def saturated(self) -> Array:
        """Whether a control is, and wants to be, at one bound all through a panel: (panels, controls)."""
        numbers = self.passes.problem.numbers
        both = np.concatenate([self.sweep.forward.targets, self.sweep.wanted], axis=1)
        beyond = (both <= numbers.lower).all(axis=1) | (both >= numbers.upper).all(axis=1)
        # Under a shared limit, even a target beyond its bound decides how much the others get.
        limits = self.passes.system.limits
        return np.asarray(beyond & ~limits.controls if limits else beyond)

    @cached_property
    def residual(self) -> float:
        """The largest relative change that the control law asks for. It is zero at a fixed point."""
        change = np.where(self.saturated, 0.0, np.abs(self.sweep.change).max(axis=1))
        return float((change / self.target_sizes).max(initial=0.0))

    @cached_property
    def norm_weights(self) -> Array:
        """Weights, shaped as the targets, that turn the plain norm of a change into its relative L² norm."""
        spans = np.sqrt(np.outer(np.diff(self.sweep.forward.breaks), _QUADRATURE_WEIGHTS))[..., None]
        return spans * (np.where(self.saturated, _SATURATED_WEIGHT, 1.0) / self.target_sizes)[:, None]


def converge(present: Iterate, goal: float, budget: Budget) -> Iterate:
    """Sweep until the residual is below `goal`. If it stops falling first, return the best sweep seen."""
    history: list[Sweep] = []
    best, best_residual, best_step = present.sweep, np.inf, 0
    for step in range(_MOST_STEPS):
        residual = present.residual
        if residual <= goal:
            return present
        if residual < best_residual or _is_cheaper(present.passes, present.sweep.forward, best.forward):
            best, best_residual, best_step = present.sweep, residual, step
        if step - best_step > (_STALLED_AFTER if present.relaxation > _CREEPING else _CREPT_AFTER):
            break
        budget.require_time()
        budget.counts["iterations"] += 1
        budget.report(f"sweep {budget.counts['iterations']}, residual {residual:.0e}")
        history = [*history[-_MEMORY:], present.sweep]
        following = _anderson_step(present, history) if len(history) > 1 else None
        if following is None:
            history = [present.sweep]
            following = _relaxed_step(present)
        if following is None:
            return Iterate(present.passes, best)  # no step length worked, so none is worth keeping
        present = following
    return replace(present, sweep=best)


def _anderson_step(present: Iterate, history: list[Sweep]) -> Iterate | None:
    """Step to the mixture of `history` with the least predicted residual. None if that is no better."""
    targets = np.array([sweep.forward.targets for sweep in history])
    changes = np.array([sweep.change for sweep in history])
    weighted = (changes * present.norm_weights).reshape(len(history), -1)
    differences = np.diff(weighted, axis=0).T
    norms = positive_or(np.linalg.norm(differences, axis=0))
    shares, *_ = np.linalg.lstsq(differences / norms, weighted[-1], rcond=_RANK_CUTOFF)
    relaxed = targets + present.relaxation * changes
    step = relaxed[-1] - np.tensordot(shares / norms, np.diff(relaxed, axis=0), 1) - targets[-1]
    for length in _MIXED_LENGTHS:
        if sweep := _sweep_if_no_worse(present, targets[-1] + length * step, _MIXED_GROWTH):
            return replace(present, sweep=sweep)
    return None


def _relaxed_step(present: Iterate) -> Iterate | None:
    """The textbook step, part of the way to the wanted targets. A short enough one lowers the cost."""
    relaxation = min(1.0, _LENGTHEN * present.relaxation)
    for _ in range(_MOST_SHORTENINGS):
        targets = present.sweep.forward.targets + relaxation * present.sweep.change
        if sweep := _sweep_if_no_worse(present, targets, _RELAXED_GROWTH):
            return Iterate(present.passes, sweep, relaxation)
        relaxation /= _SHORTEN
    return None


def _sweep_if_no_worse(present: Iterate, targets: Array, allowed_growth: float) -> Sweep | None:
    """The sweep at `targets`, unless it breaks down, costs more, or raises the residual too much."""
    passes, before = present.passes, present.sweep
    try:
        forward = passes.forward(before.forward.breaks, targets)
        if _is_dearer(passes, forward, before.forward):
            return None
        sweep = passes.backward(forward)
    except IntegrationError:
        return None
    if _is_cheaper(passes, forward, before.forward):
        return sweep
    # The cost does not tell the two apart, so the residual decides.
    weights = present.norm_weights
    if np.linalg.norm(sweep.change * weights) <= allowed_growth * np.linalg.norm(before.change * weights):
        return sweep
    return None


def _is_cheaper(passes: Passes, forward: Forward, than: Forward) -> bool:
    return passes.system.descends and forward.merit < than.merit - _merit_noise(passes, than)


def _is_dearer(passes: Passes, forward: Forward, than: Forward) -> bool:
    return passes.system.descends and forward.merit > than.merit + _merit_noise(passes, than)


def _merit_noise(passes: Passes, forward: Forward) -> float:
    return _MERIT_NOISE * passes.accuracy * abs(forward.merit)
