"""What is minimised on one mesh: the cost, a barrier on bounds and constraints, and an anchor on the widths.

All is relative to the cost, and as for a minimum.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.stagewise.rows import Goal, Rows
from epicontrol.direct.stagewise.stages import Course, Slopes, Stages
from epicontrol.direct.stagewise.subproblem import Model
from epicontrol.direct.stagewise.sweeps import times
from epicontrol.dynamics.hamiltonian import Multipliers
from epicontrol.numerics.functions import Array, positive_or
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.solution.sizes import control_sizes, cost_size, state_floor, state_sizes
from epicontrol.verify.minimum import LEAST_CURVATURE

_PUSH, _CLOSEST = 0.1, 1e-4  # times the accuracy: how far from a bound a choice starts, and stays
_TRACE = 1e-4  # of its size: below this, a state's changes are not taken relative to its value
_UNCOUPLING = 3.0  # times the least curvature that makes a control and its interval's width convex together
_POWER = 6  # of a width, in its anchor: an interval's error grows about so fast


class Prices(NamedTuple):
    """The multipliers that make the Lagrangian stationary in the states.

    outputs, ends : the weights of the point function's and the end function's outputs.
    gradient : of the Lagrangian in each ξ. In the carried part that is the costate.
    switching : its part in the controls' coefficients, without their bounds' multipliers.
    """

    outputs: Array
    ends: Array
    gradient: Array
    switching: Array


class Program:
    """The problem on the mesh of `guess`, to be solved to `goal`.

    masses : the path multipliers of the guess, as in `Iterate.masses`.
    anchors : shape (intervals,). The curvature of the cost of changing each width, relatively.
    """

    def __init__(self, stages: Stages, guess: Iterate, masses: Array, anchors: Array, goal: Goal) -> None:
        self.stages, self._guess, self._anchors = stages, guess, anchors
        self.accuracy, self.softness = goal
        self._factor, self._floor = guess.equations.sign / cost_size(guess.raw), state_floor(guess.raw)
        self.rows = Rows(stages, guess, masses, self._factor)
        self.barrier = self.rows.barrier(goal)
        ranges = positive_or((self.rows.upper - self.rows.lower)[-1, stages.constants], 0.0)
        self._sizes = np.full(stages.size, guess.numbers.end)
        self._sizes[stages.coefficients] = np.tile(
            control_sizes(guess.numbers, guess.at_nodes.u), stages.order + 1
        )
        self._sizes[stages.constants] = positive_or(np.maximum(np.abs(guess.constants), 0.01 * ranges))

    def first_course(self) -> Course:
        """The guess, within its bounds. Its equations are still to be solved."""
        s, guess, mesh = self.stages, self._guess, self._guess.mesh
        lower, upper = self.rows.lower, self.rows.upper
        unknowns = np.zeros_like(lower)
        unknowns[:, s.x] = np.vstack([guess.states.at(np.zeros(1))[:, 0], guess.states.final_value])
        unknowns[:, s.constants] = guess.constants
        unknowns[:, s.start], unknowns[:-1, s.end] = mesh.breaks, mesh.breaks[1:]
        coefficients = np.linalg.pinv(s.basis) @ mesh.by_interval(guess.at_nodes.u)
        unknowns[:-1, s.coefficients] = coefficients.reshape(mesh.count, -1)
        push = np.minimum(_PUSH * self.accuracy * self._sizes, (upper - lower) / 4)
        push[-2, s.end] = min(push[-2, s.end], mesh.widths[-1] / 4)
        return s.course(np.clip(unknowns, lower + push, upper - push), mesh.by_interval(guess.at_nodes.x))

    def state_sizes(self, course: Course) -> Array:
        return state_sizes(course.states, self._floor)

    def objective(self, course: Course) -> float:
        s = self.stages
        terminal = s.ends.value(course.unknowns[-1, s.end_inputs])[0]
        return float((course.outputs[..., 0] @ s.weights).sum() + terminal)

    def merit(self, course: Course) -> float:
        stretch = self.stages.widths(course.unknowns) / self._guess.mesh.widths
        anchor = self._anchors @ ((stretch**_POWER - 1) / _POWER - np.log(stretch)) / _POWER
        barrier = self.barrier.cost(self.barrier.slacks(self.rows.values(course)))
        return float(self._factor * self.objective(course) + barrier + anchor)

    def prices(
        self, course: Course, slopes: Slopes, multipliers: Array, gains: Array | None = None
    ) -> Prices:
        """By the discrete adjoint equations. With `gains`, the later choices answer a change in a state.

        At an optimum that makes no difference. Away from one it gives a Hessian with less false curvature.
        """
        s, pressures, count = self.stages, self.rows.pressures(multipliers), len(course.states)
        outputs, ends = self._weights_of_cost(course)
        outputs[..., s.path], ends = pressures.path, ends + pressures.ends
        gradient = self._gradient(course, slopes, outputs, ends) + pressures.unknowns
        response = np.tile(np.eye(s.size, s.carried), (count, 1, 1))
        if gains is not None:
            by_carried, by_choices = np.split(gains[..., 1:], [s.carried], axis=2)
            response[:, s.carried :] = np.linalg.solve(np.eye(gains.shape[1]) - by_choices, by_carried)
        costates = np.vstack([times(response.mT, gradient[:-1]), gradient[-1, : s.carried]])
        for costate, later, passed in zip(
            costates[-2::-1], costates[::-1], (slopes.transitions @ response)[::-1]
        ):
            costate += later.dot(passed)
        gradient[:-1] += times(slopes.transitions.mT, costates[1:])
        gradient[:, : s.carried] = costates
        outputs[..., s.integrands] = s.weights[:, None] * gradient[-1, s.spent]
        by_states = times(slopes.outputs[..., s.x].mT, outputs)
        by_states[:, -1] += gradient[1:, s.x]
        outputs[..., s.rates] = times(slopes.inverse.mT, by_states.reshape(count, -1)).reshape(
            by_states.shape
        )
        ends[len(ends) - len(s.moving_initial) :] = gradient[0, s.moving_initial]
        return Prices(outputs, ends, gradient, (gradient - pressures.unknowns)[:-1, s.coefficients])

    def unsettled(self, course: Course, prices: Prices) -> Array:
        """What each stage's controls, and last the constants, could still save on this mesh.

        It is reckoned as the certificate does.
        """
        s, slopes, shares = self.stages, prices.gradient.copy(), self._shares(course)
        slopes[-1, s.constants] = slopes[0, : s.carried] @ self._seeding(course)
        room = np.where(slopes > 0, course.unknowns - self.rows.lower, self.rows.upper - course.unknowns)
        savings = np.fmin((slopes * self._sizes) ** 2 / (2 * LEAST_CURVATURE * shares), np.abs(slopes) * room)
        return np.asarray(np.where(shares > 0, savings, 0.0).sum(axis=1))

    def model(self, course: Course, slopes: Slopes, prices: Prices) -> Model:
        s, count, widths = self.stages, len(course.states), self.stages.widths(course.unknowns)
        gradient = self._gradient(course, slopes, *self._weights_of_cost(course))
        hessian, metric = np.zeros((2, count + 1, s.size, s.size))
        curved = s.point.hessian(course.inputs, prices.outputs) @ slopes.inputs
        hessian[:-1] = slopes.inputs.reshape(count, -1, s.size).mT @ curved.reshape(count, -1, s.size)
        at_end = s.ends.hessian(course.unknowns[-1, s.end_inputs], prices.ends)
        hessian[-1][np.ix_(s.end_inputs, s.end_inputs)] = at_end

        times_of, growth = slice(s.start, s.end + 1), (widths / self._guess.mesh.widths) ** _POWER
        widening = np.array([-1.0, 1.0]) / widths[:, None]
        squared = widening[:, None] * widening[..., None]
        gradient[:-1, times_of] += (self._anchors * (growth - 1) / _POWER)[:, None] * widening
        firmness = self._anchors * ((_POWER - 1) * growth + 1) / _POWER
        hessian[:-1, times_of, times_of] += firmness[:, None, None] * squared
        # A control that still has a slope gains more in a wider interval. That is a saddle, and damping
        # it away would slow all other intervals too. The term vanishes at an optimum, or meets a bound.
        own = np.arange(s.size)[s.coefficients]
        hessian[:-1, own, own] += _UNCOUPLING * prices.switching**2 / firmness[:, None]

        # A positive state counts by the share of itself by which it changes. That keeps a step short where
        # a substrate runs out, or an epidemic is still small, and leaves it long elsewhere.
        levels = np.abs(course.states) + np.where(s.nonnegative, _TRACE, 1.0) * self.state_sizes(course)
        relative = (slopes.inputs[:, :, s.x] / levels[..., None]).reshape(count, -1, s.size)
        metric[:-1] = relative.mT @ relative / levels.size
        metric[:, range(s.size), range(s.size)] += self._shares(course) / self._sizes**2
        metric[:-1, times_of, times_of] += (widths / widths.sum())[:, None, None] * squared

        closest = _CLOSEST * self.accuracy / count * self._sizes
        below, above = (
            self.rows.lower + closest - course.unknowns,
            self.rows.upper - closest - course.unknowns,
        )
        room = np.array([np.minimum(below, 0.0), np.maximum(above, 0.0)])
        rows = self.rows.values(course), self.rows.slopes(course, slopes)
        return Model(
            gradient, hessian, metric, *rows, slopes.transitions, self._seeding(course), s.constants, room
        )

    def iterate(self, course: Course, prices: Prices, multipliers: Array) -> Iterate:
        """In the user's units and sign."""
        s, pressures = self.stages, self.rows.pressures(multipliers / self._factor)
        mesh = replace(self._guess.mesh, breaks=course.unknowns[:, s.start].copy())
        final, integral = np.split(pressures.final, [len(self._guess.multipliers.final)])

        def curve(values: Array) -> Piecewise:
            return Piecewise.through(mesh.breaks, s.nodes, values)

        states = np.concatenate([course.unknowns[:-1, None, s.x], course.states], axis=1)
        return Iterate(
            self._guess.problem,
            mesh,
            Piecewise.through(mesh.breaks, np.append(0.0, s.nodes), states),
            curve(s.basis @ course.unknowns[:-1, s.coefficients].reshape(mesh.count, s.order + 1, -1)),
            curve(prices.outputs[..., s.rates] / s.weights[:, None] / self._factor),
            Multipliers(curve(pressures.path / mesh.spans.reshape(mesh.count, -1, 1)), final, integral),
            course.unknowns[0, s.constants],
            self.objective(course),
        )

    def _weights_of_cost(self, course: Course) -> tuple[Array, Array]:
        """The cost as a weighted sum of the point function's and the end function's outputs."""
        outputs, ends = np.zeros_like(course.outputs), np.zeros(self.stages.ends.outputs)
        outputs[..., 0], ends[0] = self._factor * self.stages.weights, self._factor
        return outputs, ends

    def _gradient(self, course: Course, slopes: Slopes, outputs: Array, ends: Array) -> Array:
        """That of a weighted sum of each stage's outputs in its own ξ."""
        s, gradient = self.stages, np.zeros_like(course.unknowns)
        gradient[:-1] = times(slopes.inputs.mT, times(slopes.outputs.mT, outputs)).sum(axis=1)
        gradient[-1, s.end_inputs] = ends @ s.ends.jacobian(course.unknowns[-1, s.end_inputs])
        return gradient

    def _shares(self, course: Course) -> Array:
        """The share of the horizon for which each coefficient stands, and 1 for each free constant."""
        s, shares, widths = self.stages, np.zeros_like(course.unknowns), self.stages.widths(course.unknowns)
        shares[:-1, s.coefficients] = widths[:, None] / widths.sum() / (s.order + 1)
        shares[-1, s.constants] = 1.0
        return shares

    def _seeding(self, course: Course) -> Array:
        s = self.stages
        seeding = np.eye(s.carried)[:, s.constants]
        slopes = s.ends.jacobian(course.unknowns[-1, s.end_inputs])
        seeding[s.moving_initial] = slopes[len(slopes) - len(s.moving_initial) :, s.constants]
        return seeding
