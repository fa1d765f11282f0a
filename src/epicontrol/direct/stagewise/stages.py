"""Radau collocation as a chain of stages, one for each interval, whose equations are always solved.

A stage's unknowns ξ are what is carried into it and what it chooses:

    carried : the states, the free constants, the budgets spent so far, the time
    chosen : the time at which it ends, the Bernstein coefficients of its controls

The states at its collocation points follow from ξ, and so does what it carries into the next stage.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.direct.nlp.blocks import Block, blocks_of
from epicontrol.direct.stagewise import sweeps
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array, Pointwise, column, entries
from epicontrol.numerics.piecewise import bernstein, interpolation, radau

_INSET = 1e-10  # of its interval: the last point stays this far before the break, where the model may jump
_MOST_CORRECTIONS, _MOST_FIRST_CORRECTIONS = 12, 40  # after a step, which could be shortened, and for a guess
_GOOD_CONTRACTION = 0.1  # while each correction is below this share of the last, the slopes are kept
_ROUNDING = 1e-10  # where the corrections stop falling, they may be this large
_ASTRAY = 10.0  # times the size of a state
_INVERTED_WHOLE = 12  # rows
_NARROWEST = 0.2  # of its width, to which one step may shrink an interval


class Course(NamedTuple):
    """A trial solution.

    unknowns : shape (stages + 1, ξ). The last row holds only what is carried out at the end.
    states, defects : shape (stages, points, states). The defects are of the collocation equations.
    inputs, outputs : of `Blocks.point`, with shape (stages, points, ...).
    reached : shape (stages, carried). What each stage carries out.
    """

    unknowns: Array
    states: Array
    defects: Array
    inputs: Array
    outputs: Array
    reached: Array


class Slopes(NamedTuple):
    """The derivatives along a course, for each stage.

    outputs : shape (stages, points, outputs, inputs).
    inverse : of the Jacobian of minus the defects in the states at the points.
    inputs : in ξ, with the defects held: shape (stages, points, inputs, ξ).
    transitions : those of what is carried out, in ξ.
    """

    outputs: Array
    inverse: Array
    inputs: Array
    transitions: Array


class DenseBlock:
    """A `Block` for NumPy. `inputs` and `weights` may have any leading axes."""

    def __init__(self, block: Block, parameters: Array) -> None:
        self.outputs, self._parameters = block.outputs, parameters
        self._value, self._jacobian, self._hessian = (
            Pointwise(symbols := function.sx_in(), [function(*symbols).T])
            for function in (block.value, block.jacobian, block.hessian)
        )

    def value(self, inputs: Array) -> Array:
        return self._at(self._value, inputs).reshape(*inputs.shape[:-1], -1)

    def jacobian(self, inputs: Array) -> Array:
        return self._at(self._jacobian, inputs).reshape(*inputs.shape[:-1], -1, inputs.shape[-1])

    def hessian(self, inputs: Array, weights: Array) -> Array:
        return self._at(self._hessian, inputs, weights).reshape(*inputs.shape, -1)

    def _at(self, function: Pointwise, *arrays: Array) -> Array:
        inputs, *weights = (array.reshape(-1, array.shape[-1]) for array in arrays)
        return function.single(inputs, np.zeros(0), self._parameters, *weights)


class Stages:
    """The stages of `problem` on any mesh, with `degree` points and controls of degree `order`.

    nonnegative : the mask of the states that the model keeps from going negative.
    x, constants, spent, start, end, coefficients : where these lie in ξ.
    rates, integrands, path : where these lie in the point function's outputs.
    end_inputs : the places in ξ of the end function's inputs.
    """

    def __init__(self, problem: Formulation, nonnegative: Array, degree: int, order: int) -> None:
        e, self.problem, self.nonnegative, self.order = problem.equations, problem, nonnegative, order
        blocks = blocks_of(_continued_below_zero(problem, nonnegative), moving_time=True)
        self.point = DenseBlock(blocks.point, problem.numbers.parameters)
        self.ends = DenseBlock(blocks.ends, problem.numbers.parameters)
        self.moving_initial, self.unseen_constants = blocks.moving_initial, blocks.unseen_constants
        states, controls, constants = e.x.numel(), e.u.numel(), len(problem.free_parameters)
        self.start = states + constants + e.integrands.numel()
        self.end = self.carried = self.start + 1
        self.size = self.end + 1 + (order + 1) * controls
        self.x, self.constants = slice(states), slice(states, states + constants)
        self.spent, self.coefficients = slice(states + constants, self.start), slice(self.end + 1, self.size)
        self.end_inputs = np.append(np.arange(states + constants), self.start)
        self.rates, self.integrands = (
            slice(1, 1 + states),
            slice(1 + states, 1 + states + e.integrands.numel()),
        )
        self.path = slice(self.integrands.stop, blocks.point.outputs)

        self.nodes, self.weights = radau(degree)
        self.basis = bernstein(self.nodes, order)
        self._differences = interpolation((0.0, *self.nodes), tuple(self.nodes), 1)
        identity, inside = np.eye(self.size), np.minimum(self.nodes, 1 - _INSET)[:, None]
        width = identity[self.end] - identity[self.start]
        # The point function's inputs (x, u, constants, t, h) in terms of ξ, but for the states.
        self._inputs = np.zeros((degree, blocks.point.inputs, self.size))
        self._inputs[:, states : states + controls, self.coefficients] = np.kron(
            self.basis[:, None], np.eye(controls)
        )
        self._inputs[:, states + controls : -2] = identity[self.constants]
        self._inputs[:, -2], self._inputs[:, -1] = identity[self.start] + inside * width, width
        self._passed_on = identity[[*range(self.start), self.end]]
        self._passed_on[self.x] = 0.0

    def widths(self, unknowns: Array) -> Array:
        return np.asarray(unknowns[:-1, self.end] - unknowns[:-1, self.start])

    def first_carried(self, constants: Array) -> Array:
        """What is carried into the first stage."""
        carried = np.zeros(self.carried)
        carried[self.x], carried[self.constants] = self.problem.numbers.initial, constants
        if self.moving_initial:
            initial = self.ends.value(carried[self.end_inputs])[-len(self.moving_initial) :]
            carried[self.moving_initial] = initial
        return carried

    def course(self, unknowns: Array, states: Array) -> Course:
        own = unknowns[:-1]
        inputs = (own @ self._inputs.reshape(-1, self.size).T).reshape(*states.shape[:2], -1)
        inputs[..., self.x] = states
        outputs, reached = self.point.value(inputs), own @ self._passed_on.T
        reached[:, self.x] = states[:, -1]
        reached[:, self.spent] += self.weights @ outputs[..., self.integrands]
        with_start = np.concatenate([own[:, None, self.x], states], axis=1)
        defects = outputs[..., self.rates] - self._differences @ with_start
        return Course(unknowns, states, defects, inputs, outputs, reached)

    def slopes(self, course: Course) -> Slopes:
        """Raises `LinAlgError` if an interval's equations are singular."""
        count, degree, states = course.states.shape
        outputs = self.point.jacobian(course.inputs)
        of_rates = outputs[:, :, self.rates]
        by_states = np.tile(np.kron(self._differences[:, 1:], np.eye(states)), (count, 1, 1))
        for node in range(degree):
            own = slice(node * states, (node + 1) * states)
            by_states[:, own, own] -= of_rates[:, node, :, self.x]
        by_unknowns = of_rates @ self._inputs
        by_unknowns[..., self.x] -= self._differences[:, :1, None] * np.eye(states)
        inverse, inputs = _inverted(by_states, states), np.tile(self._inputs, (count, 1, 1, 1))
        inputs[:, :, self.x] = (inverse @ by_unknowns.reshape(count, -1, self.size)).reshape(
            by_unknowns.shape
        )
        transitions = np.tile(self._passed_on, (count, 1, 1))
        transitions[:, self.x] = inputs[:, -1, self.x]
        transitions[:, self.spent] += np.tensordot(
            outputs[:, :, self.integrands] @ inputs, self.weights, (1, 0)
        )
        return Slopes(outputs, inverse, inputs, transitions)

    def follow(
        self, course: Course, slopes: Slopes, policy: Policy, sizes: Array, accuracy: float
    ) -> Course | None:
        """Solve the equations of all stages under `policy`, by Newton's method. None if that fails.

        `accuracy` is relative to the `sizes` of the states.
        """
        origin, earlier = course.unknowns, np.nan
        first = self.first_carried(policy.constants) - origin[0, : self.carried]
        for _ in range(_MOST_CORRECTIONS if policy.length else _MOST_FIRST_CORRECTIONS):
            moved, shape = (course.unknowns - origin)[:-1], course.states.shape
            correction = (slopes.inverse @ course.defects.reshape(len(moved), -1, 1)).reshape(shape)
            drift = course.reached - origin[1:, : self.carried] - sweeps.times(slopes.transitions, moved)
            drift[:, self.x] += correction[:, -1]
            change = sweeps.forward(
                first, policy.gains, slopes.transitions, policy.room, policy.length, drift
            )
            correction += sweeps.times(slopes.inputs[:, :, self.x], (change[:-1] - moved)[:, None])
            course, error = (
                self.course(origin + change, course.states + correction),
                np.abs(correction / sizes).max(),
            )
            if not error < _ASTRAY or (self.widths(course.unknowns) < _NARROWEST * self.widths(origin)).any():
                return None
            if not error or error * min(error / earlier / _GOOD_CONTRACTION, 1.0) < accuracy:
                return course
            if earlier < error < _ROUNDING:
                return course
            if error > _GOOD_CONTRACTION * earlier:
                slopes = self.slopes(course)
            earlier = error
        return None


class Policy(NamedTuple):
    """The free constants, and a law for the change in each stage's choices; see `sweeps.forward`."""

    constants: Array
    gains: Array
    room: Array
    length: float


def _inverted(matrices: Array, block: int) -> Array:
    """The inverses of a stack of matrices, which are made of square blocks of this size.

    LAPACK inverts ten times as slowly as it multiplies, so large ones are taken in halves.
    """
    size = matrices.shape[1]
    if size <= max(block, _INVERTED_WHOLE):
        return np.linalg.inv(matrices)
    first, second = slice(half := size // block // 2 * block), slice(half, size)
    leading = _inverted(matrices[:, first, first], block)
    across, down = leading @ matrices[:, first, second], matrices[:, second, first] @ leading
    inverse = np.empty_like(matrices)
    inverse[:, second, second] = trailing = _inverted(
        matrices[:, second, second] - down @ matrices[:, first, second], block
    )
    inverse[:, first, second], inverse[:, second, first] = -across @ trailing, (lower := -trailing @ down)
    inverse[:, first, first] = leading - across @ lower
    return inverse


def _continued_below_zero(problem: Formulation, nonnegative: Array) -> Formulation:
    """The problem with its rates continued along their tangents, where a `nonnegative` state is negative.

    A term such as x/(K + x) has a pole just below zero, and beyond it the equations have a false solution.
    """
    e = problem.equations
    rates = ca.vertcat(e.running, e.dynamics)
    curved = column([x for x, kept in zip(entries(e.x), nonnegative) if kept and not ca.is_linear(rates, x)])
    if not curved.numel():
        return problem
    below, positive = ca.SX.sym("below", curved.numel()), ca.if_else(curved >= 0, curved, 0)
    tangent = rates + ca.jtimes(rates, curved, below)
    rates = ca.substitute(tangent, ca.vertcat(curved, below), ca.vertcat(positive, curved - positive))
    return problem.with_equations(running=rates[0], dynamics=rates[1:])
