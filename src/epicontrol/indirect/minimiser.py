"""Minimising the Hamiltonian over the control box, at many times at once.

The result is a *target*: the minimiser, continued smoothly past a bound that it would like to cross. The
control is the target clipped. Targets have no kinks, so they can be mixed and interpolated.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from epicontrol.base.errors import SolveError
from epicontrol.dynamics.hamiltonian import ControlSlopes, Hamiltonian
from epicontrol.dynamics.points import Points
from epicontrol.indirect.limits import Limits
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array, Pointwise, peak, positive_or

# All by trial.
_STEEPNESS = 1e9  # a bang-bang target is the switching function, scaled to this many times the range
_PROBES = (0.1, 0.5, 0.9)  # the fractions of a control's range at which the curvature of H is sampled
_CONVEX_SHARE = 0.05  # H counts as concave while its positive curvature is below this share of the negative
_FAR_BEYOND = 1e3  # ranges; where H is not convex, the target goes this far downhill
_LEVELS_OUT_AT = 2  # sizes of the control beyond its bound
_NEWTON_STEPS, _HALVINGS = 60, 30
_LAST_STEP = 1e-12  # relative to the control's size
_OFF_THE_BOUND = 1e-9  # relative; the curvature of u^1.5, say, is infinite on the bound itself
_TILT = 1e-6  # relative
_ROUNDING = 1e-14  # a relative rise in H below this is none
_JUST_INSIDE = 1e-100  # gives abs(u) and sqrt(u) their one-sided slopes at zero
_NOT_ZERO = 1e-300
_WEIGHT_SAMPLES = 20


def not_applicable(cause: str) -> SolveError:
    """The error for a problem that a sweep cannot solve."""
    return SolveError(f"the sweep does not apply: {cause}. Use the direct method.", "not_applicable")


def _limits_of(problem: Formulation) -> Limits | None:
    e = problem.equations
    if not e.of_kind("path"):
        return None
    if ca.depends_on(e.excess("path"), e.x):
        raise not_applicable("a sweep cannot find the multiplier of a path constraint on the states")
    limits = Limits(problem)
    curved = (limits.weights(np.linspace(0.0, problem.end, _WEIGHT_SAMPLES)[:, None]) > 0).all(axis=0)
    if not curved.all():
        name = e.control_names[int(curved.argmin())]
        raise not_applicable(f"a path constraint holds {name}, in which the running cost is not convex")
    return limits


class Minimiser:
    """The control law of the derived system: it maps `Points` to targets, of shape (points, controls).

    The curvature of H depends on the costates, so the controls are classified at the first call.
    """

    def __init__(self, problem: Formulation) -> None:
        e, numbers = problem.equations, problem.numbers
        self._problem, self._sign, self._hamiltonian = problem, e.sign, Hamiltonian.of(e)
        self._lower, self._upper = numbers.lower, numbers.upper
        self._width = numbers.upper - numbers.lower
        self.limits = _limits_of(problem)
        self._limited = self.limits.controls if self.limits else np.zeros(e.u.numel(), dtype=bool)
        self._can_move = (numbers.lower < numbers.upper) & ~self._limited
        # Then H is a parabola in each control, and one Newton step from anywhere is exact.
        self._is_parabola = self._hamiltonian.has_constant_hessian and self._hamiltonian.is_separable
        self._curvature_can_fade = ca.depends_on(
            self._hamiltonian.control_hessian, ca.vertcat(e.x, e.u, self._hamiltonian.costate)
        )
        self._is_classified = False
        self._bang_bang = np.zeros(e.u.numel(), dtype=bool)
        self._gain = np.zeros(e.u.numel())

    @property
    def bang_bang(self) -> Array:
        """True where H is linear or concave in the control: shape (controls,)."""
        return self._bang_bang

    def __call__(self, points: Points) -> Array:
        if not self._is_classified:
            self._classify(points)
        u = points.u if self._is_parabola else self._projected_newton(points)
        target = self._continued(points, u)
        for j in np.flatnonzero(self._bang_bang).tolist():
            middle = (self._lower[j] + self._upper[j]) / 2
            target[:, j] = middle - self._gain[j] * self._switching_function(points, u, j)
        if self.limits:
            downhill = points.u - self._slopes(points, u).slope / self.limits.weights(points.t)
            target[:, self._limited] = downhill[:, self._limited]
        return target

    def _continued(self, points: Points, u: Array) -> Array:
        """`u` after one Newton step that ignores the bounds."""
        slope, curvature = self._slopes(points, u)
        width = np.where(np.isfinite(self._width), self._width, 0.0)
        convex = (curvature > 0) & np.isfinite(curvature)
        downhill = np.where(curvature <= 0, -np.sign(slope) * _FAR_BEYOND * width, 0.0)
        step = np.where(convex, -slope / curvature, downhill)
        if not self._is_parabola:
            # `u` is the minimiser already, so only a control that presses on a bound goes on.
            presses = ((u <= self._lower) & (slope > 0)) | ((u >= self._upper) & (slope < 0))
            step = np.where(presses, step, 0.0)
        target = np.where(self._can_move, u + np.nan_to_num(step), self._lower)
        if not self._curvature_can_fade:
            return target
        # Where the curvature fades the target would run off to infinity, so it levels out instead.
        inside = np.clip(target, self._lower, self._upper)
        reach = _LEVELS_OUT_AT * positive_or(np.maximum(width, peak(inside)))
        return inside + reach * np.tanh((target - inside) / reach)

    def _value(self, points: Points, u: Array) -> Array:
        """H, signed as for a minimum."""
        return self._sign * self._hamiltonian.values(points.with_controls(u))

    def _slopes(self, points: Points, u: Array) -> ControlSlopes:
        inside = np.clip(u, self._lower + _JUST_INSIDE, self._upper)
        return self._hamiltonian.descent_slopes(points.with_controls(inside))

    def _switching_function(self, points: Points, u: Array, j: int) -> Array:
        """H with control j at its upper bound, less H with it at its lower bound."""
        low, high = u.copy(), u.copy()
        low[:, j], high[:, j] = self._lower[j], self._upper[j]
        return self._value(points, high) - self._value(points, low)

    def _classify(self, points: Points) -> None:
        """Find the bang-bang controls, and the factor from each one's switching function to its target."""
        probes = [np.full(points.u.shape, self._problem.numbers.controls_at(level)) for level in _PROBES]
        curvature = np.nan_to_num(np.vstack([self._slopes(points, u).curvature for u in probes]))
        convexity, concavity = np.maximum(curvature, 0).sum(axis=0), np.maximum(-curvature, 0).sum(axis=0)
        self._bang_bang = self._can_move & (convexity <= _CONVEX_SHARE * concavity)
        for j in np.flatnonzero(self._bang_bang).tolist():
            if not np.isfinite(self._width[j]):
                name = self._problem.equations.control_names[j]
                raise not_applicable(
                    f"H is not convex in the unbounded control {name}, so it has no pointwise minimum"
                )
            largest = np.abs(self._switching_function(points, points.u, j)).max()
            self._gain[j] = _STEEPNESS * self._width[j] / positive_or(largest)
        self._is_classified = True

    def _projected_newton(self, points: Points) -> Array:
        """The minimiser within the bounds. Each point has its own line search (Bertsekas 1982)."""
        u = points.u.copy()
        size = positive_or(np.where(np.isfinite(self._width), self._width, np.maximum(peak(u), 1.0)))
        undefined = ~np.isfinite(self._value(points, u) + self._slopes(points, u).slope.sum(axis=1))
        u[undefined] = self._problem.numbers.controls_at(0.5)
        # Two like controls can sit on a saddle of H. Rounding would send each point down another side of it.
        u = np.clip(u + _TILT * size * np.arange(len(size)) * self._can_move, self._lower, self._upper)
        value = self._value(points, u)
        for _ in range(_NEWTON_STEPS):
            step = self._newton_step(points, u, size)
            if np.abs(step / size).max(initial=0.0) < _LAST_STEP:
                break
            u, value = self._line_search(points, u, value, step)
        return u

    def _newton_step(self, points: Points, u: Array, size: Array) -> Array:
        """The step of the controls that no bound holds. It is worked out in units of their `size`."""
        slope = np.nan_to_num(self._slopes(points, u).slope) * size
        held = ((u <= self._lower) & (slope >= 0)) | ((u >= self._upper) & (slope <= 0))
        moving = self._can_move & ~self._bang_bang & ~held
        near = np.clip(u, self._lower + _OFF_THE_BOUND * size, self._upper - _OFF_THE_BOUND * size)
        hessian = np.nan_to_num(self._hessians(points.with_controls(near))) * np.outer(size, size)
        both_moving = moving[:, :, None] & moving[:, None, :]
        eigenvalues, axes = np.linalg.eigh(np.where(both_moving, hessian, 0.0))
        along_axes = np.einsum("pij,pi->pj", axes, np.where(moving, slope, 0.0))
        # Where H is flat or concave, go downhill by at most the control's range.
        along_axes /= np.maximum(np.maximum(eigenvalues, np.abs(along_axes)), _NOT_ZERO)
        return np.where(moving, -np.einsum("pij,pj->pi", axes, along_axes) * size, 0.0)

    def _hessians(self, points: Points) -> Array:
        """∂²H/∂u², signed as for a minimum: shape (points, controls, controls)."""
        hamiltonian, count = self._hamiltonian, len(self._width)
        function = self._problem.equations.built(
            "control hessians", lambda: Pointwise(hamiltonian.inputs, [hamiltonian.control_hessian])
        )
        return self._sign * function.single(*points).reshape(len(points.u), count, count)

    def _line_search(self, points: Points, u: Array, value: Array, step: Array) -> tuple[Array, Array]:
        """The new controls and H. Each point's step is halved until H does not rise there."""
        u, value, pending = u.copy(), value.copy(), np.ones(len(u), dtype=bool)
        for _ in range(_HALVINGS):
            trial = np.where(pending[:, None], np.clip(u + step, self._lower, self._upper), u)
            found = self._value(points, trial)
            accepted = pending & (found <= value + _ROUNDING * np.abs(value))
            u[accepted], value[accepted] = trial[accepted], found[accepted]
            pending &= ~accepted
            if not pending.any():
                break
            step = step / 2
        return u, value
