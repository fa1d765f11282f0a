"""What the rest of the package may ask of a model's dynamics, whatever their kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import casadi as ca
import numpy as np

from epicontrol.dynamics.breakpoints import calendar
from epicontrol.dynamics.hamiltonian import Multipliers
from epicontrol.dynamics.points import Points
from epicontrol.dynamics.poles import refuse_poles_between
from epicontrol.model.equations import Equations
from epicontrol.model.settings import Numbers
from epicontrol.numerics.eigenvalues import eigenvalues_of
from epicontrol.numerics.functions import Array, distinct
from epicontrol.numerics.piecewise import Piecewise, gauss, lobatto, times_at, times_inside

# Gauss-Legendre on each interval. Twelve points are exact to degree 23, over twice `limits.DEGREE`.
_QUADRATURE_POINTS = 12
_GRID_POINTS = 401


class Primal(NamedTuple):
    """The arguments of the functions of `Equations.instantaneous`, shaped as in `Points`."""

    t: Array
    x: Array
    u: Array
    p: Array


class Motion(NamedTuple):
    """A control and the states that it leads to. The states' breaks include the control's."""

    states: Piecewise
    controls: Piecewise


class Extremal(NamedTuple):
    """All the curves of a claimed optimum."""

    states: Piecewise
    controls: Piecewise
    costates: Piecewise
    multipliers: Multipliers


class Spectrum(NamedTuple):
    """What decides an equilibrium's stability, the least stable first, and the verdict."""

    values: tuple[complex, ...]
    stable: bool


@dataclass(frozen=True)
class Notation:
    """How a kind's equations are written.

    adjoint_signs : the sign of ∂H/∂x on the right of the adjoint equations; then any other in common use.
    is_summed : the cost is a sum over steps, and a costate in H is that of the next step.
    costate : what a costate means.
    on_counting : a caution about the integral of the new infections, if one is due.
    spectrum : what `Spectrum.values` are called.
    notes : sentences that a reader of the optimality system needs.
    """

    adjoint_signs: tuple[int, ...] = (-1,)
    is_summed: bool = False
    costate: str = "the derivative of the optimal objective by its state"
    on_counting: str = ""
    spectrum: str = "eigenvalues"
    notes: tuple[str, ...] = ()


class Dynamics:
    """The equations of one problem, with its numbers. `table.dynamics_of` gives the right subclass.

    What is defined here holds for ordinary differential equations, and a kind overrides what differs.

    is_ode : the faster and wider methods that are made for ordinary equations apply.
    minimises : an optimal control minimises H, and does not merely make it stationary.
    """

    notation: ClassVar[Notation] = Notation()
    is_ode: ClassVar[bool] = False
    minimises: ClassVar[bool] = True

    def __init__(self, equations: Equations, numbers: Numbers) -> None:
        self.equations, self.numbers = equations, numbers

    # Along a trajectory

    def primal(self, motion: Motion, times: Array) -> Primal:
        """The model's arguments at `times`. The controls are clipped to their bounds."""
        numbers = self.numbers
        controls = np.clip(motion.controls(times), numbers.lower, numbers.upper)
        return Primal(times[:, None], motion.states(times), controls, numbers.parameters)

    def quadrature(self, motion: Motion) -> tuple[Primal, Array]:
        """Points and weights that integrate over the horizon, or sum over its steps, in the order of time."""
        fractions, weights = gauss(_QUADRATURE_POINTS)
        times = times_at(motion.states.breaks, fractions).ravel()
        return self.primal(motion, times), np.outer(motion.states.widths, weights).ravel()

    def totals(self, motion: Motion) -> tuple[float, Array]:
        """The objective, and the left sides of the integral constraints."""
        e, (points, spans) = self.equations.instantaneous, self.quadrature(motion)
        _, running, integrands, _ = e.along(*points)
        terminal = e.at_end(*self.final_point(motion)).terminal.item()
        return float(spans @ running[:, 0]) + terminal, spans @ integrands

    def final_point(self, motion: Motion) -> tuple[float, Array, Array]:
        """The arguments of `at_end`."""
        parameters = self.numbers.with_lags(self.equations).parameters
        return float(motion.states.breaks[-1]), motion.states.final_value, parameters

    @property
    def gathered(self) -> Equations:
        """Equations whose Hamiltonian has every term that the states and the controls at one time enter.

        So its slopes are the whole adjoint equations and the whole switching functions.
        """
        return self.equations

    @property
    def gathered_parameters(self) -> Array:
        """Values for the parameters of `gathered`: typical ones for those that vary in time."""
        return self.numbers.parameters

    @property
    def typical_values(self) -> dict[str, float]:
        """One for each state and each control, by name."""
        e, numbers = self.equations, self.numbers
        return dict(zip([*e.state_names, *e.control_names], [*numbers.initial, *numbers.controls_at(0.5)]))

    def completed(self, points: Points, curves: Extremal) -> Points:
        """`points`, which were read off `curves` at their times, as the arguments of `gathered`."""
        return points

    def points(self, curves: Extremal, times: Array) -> Points:
        """The arguments of the Hamiltonian of `gathered` at `times`."""
        multipliers, (t, x, u, p) = curves.multipliers, Dynamics.primal(self, Motion(*curves[:2]), times)
        read = Points(t, x, u, p, curves.costates(times), multipliers.integral, multipliers.path(times))
        return self.completed(read, curves)

    # Integration

    def simulate(self, controls: Piecewise, tolerance: float) -> tuple[Motion, float]:
        """The motion under `controls`, and its objective. Raises `IntegrationError`."""
        (motion,) = self.integrate([self], [controls], tolerance)
        self.refuse_poles(motion)
        return motion, self.totals(motion)[0]

    def refuse_poles(self, motion: Motion) -> None:
        """Raises `PoleError` if `motion` has stepped over one. In discrete time it may."""
        if not self.notation.is_summed:
            fractions = lobatto(_QUADRATURE_POINTS)[0]
            points = self.primal(motion, times_inside(motion.states.breaks, fractions).ravel())
            refuse_poles_between(self.equations.instantaneous, points, len(fractions))

    @classmethod
    def integrate(
        cls,
        members: Sequence[Self],
        controls: Sequence[Piecewise],
        tolerance: float,
        watched: ca.SX | None = None,
        degree: int = 8,
    ) -> list[Motion]:
        """Each of `members`, which differ only in their numbers, under its own controls, on common breaks.

        The steps resolve the states, the costs and the constraints, or else the states and `watched`.
        Raises `IntegrationError`.
        """
        raise NotImplementedError

    def integrate_adjoint(
        self, curves: Extremal, final: Array, tolerance: float, degree: int = 8
    ) -> Piecewise:
        """The costates along `curves`, whose own count only for their size. `final` is ∂(endpoint)/∂x.

        Raises `IntegrationError`.
        """
        raise NotImplementedError

    # Meshes

    def dates(self) -> Array:
        """The times at which the solution is not smooth, whatever the control is. 0 and the end are two."""
        timeline = calendar(self.equations.instantaneous, self.numbers.with_lags(self.equations))
        return distinct([0.0, self.numbers.end], timeline.switches, timeline.cuts)

    def first_mesh(self, intervals: int) -> Array:
        """Breaks to start from: about so many equal intervals, and the `dates`."""
        raise NotImplementedError

    def echoes(self, times: Array) -> Array:
        """The other times at which a jump at one of `times` is felt as a jump again."""
        return np.zeros(0)

    def pieces(self, start: float, end: float, count: int) -> Array:
        """The inner times that cut an interval of a mesh into `count` pieces."""
        return np.linspace(start, end, count + 1)[1:-1]

    def drawing_times(self, breaks: Array) -> Array:
        """A grid fit for plotting: even steps, and more points wherever the mesh is finer."""
        fine = np.diff(breaks) < 8 * breaks[-1] / _GRID_POINTS
        extra = times_at(breaks, np.arange(8) / 8)[fine].ravel()
        return distinct(np.linspace(0.0, breaks[-1], _GRID_POINTS), breaks, extra)

    @property
    def bounded_until(self) -> float:
        """The time up to which a costate shows its usual size."""
        return self.numbers.end

    @property
    def has_horizon_slope(self) -> bool:
        """Whether the horizon can change by a little."""
        return True

    # Equilibria

    @classmethod
    def at_rest(cls, equations: Equations) -> Equations:
        """Ordinary equations with the same equilibria and the same next-generation matrix."""
        return equations

    def spectrum(self, x: Array, jacobian: Array, active: list[int], neutral: int) -> Spectrum:
        """At the equilibrium `x`, where `at_rest` has `jacobian` among the `active` states.

        `neutral` eigenvalues are zero because equilibria lie side by side, and are left out.
        """
        values, noise = moving_eigenvalues(jacobian, neutral)
        return Spectrum(values, all(value.real < -noise for value in values))


def moving_eigenvalues(matrix: Array, neutral: int) -> tuple[tuple[complex, ...], float]:
    """The eigenvalues but the `neutral` smallest, the rightmost first, and their rounding error."""
    eigenvalues = sorted(map(complex, eigenvalues_of(matrix)), key=abs)
    return rightmost_first(eigenvalues[neutral:]), 1e-12 * abs(eigenvalues[-1])


def rightmost_first(values: Sequence[complex]) -> tuple[complex, ...]:
    return tuple(sorted(values, key=lambda value: (-value.real, -value.imag)))
