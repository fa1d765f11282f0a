"""The two passes over a chain of stages: Riccati's backward, and the feedback law's forward.

Stage k takes the carried quantities y and its own choices v, together ξ, to the next y = F ξ. A quadratic
in ξ is held as one symmetric matrix on (1, ξ), so that its first row is the gradient. The loops run inside
CasADi, where a stage takes microseconds.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.numerics.functions import Array, call, clipped


class Law(NamedTuple):
    """The choices that minimise a sum of quadratics.

    gains : shape (stages, choices, 1 + ξ). Each choice is its row times (1, y, the choices before it).
    cost_to_go : the least sum, as a quadratic in the first y.
    """

    gains: Array
    cost_to_go: Array


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def backward(quadratics: Array, transitions: Array) -> Law | None:
    """The best law, or None if the sum is not convex in the choices.

    quadratics : shape (stages + 1, 1 + ξ, 1 + ξ). The last is of the final y alone.
    transitions : shape (stages, y, ξ).
    """
    count, carried, size = transitions.shape
    final = quadratics[-1, : 1 + carried, : 1 + carried]
    (costs, gains, pivots), _ = call(
        _chains(carried, size, count)[0], [final, quadratics[-2::-1], transitions[::-1]]
    )
    if not (pivots > 0).all():
        return None
    return Law(gains.reshape(count, size - carried, -1)[::-1], costs[-final.size :].reshape(final.shape))


def forward(
    first: Array, gains: Array, transitions: Array, room: Array, length: float, drift: Array | None = None
) -> Array:
    """Each ξ under the law, from the `first` y: shape (stages + 1, ξ).

    room : shape (2, stages + 1, ξ). Each choice is clipped to it, and later ones make up for that.
    length : what multiplies the constant terms of the law.
    drift : shape (stages, y). It is added to each next y.
    """
    count, carried, size = transitions.shape
    arguments = [first, gains, np.full(count, length), *room[:, :-1, carried:], transitions, drift]
    (following, own), _ = call(_chains(carried, size, count)[1], arguments)
    return np.concatenate([own, following[-carried:], np.zeros(size - carried)]).reshape(count + 1, size)


@lru_cache(maxsize=2)
def _chains(carried: int, size: int, count: int) -> list[ca.Function]:
    stages = _backward_stage(carried, size), _forward_stage(carried, size)
    return [stage.mapaccum(count, {"base": -1}) for stage in stages]  # unrolled, which is quickest to build


@cache
def _backward_stage(carried: int, size: int) -> ca.Function:
    # NumPy's rows are CasADi's columns, so the transition and the gains are transposed here. Products of
    # matrices take a seventh of the time in MX that they take in SX.
    later, own = ca.MX.sym("later", 1 + carried, 1 + carried), ca.MX.sym("own", 1 + size, 1 + size)
    transposed = ca.MX.sym("transition", size, carried)
    extended = ca.densify(ca.diagcat(1, transposed))
    total = ca.mac(extended @ later, extended.T, own)
    gains, pivots = [], []
    for last in range(size, carried, -1):  # Gaussian elimination of the choices
        pivots.append(total[last, last])
        coupling = total[:, last] * (np.arange(1 + size) < last)
        gains.append(coupling * (-1 / pivots[-1]))
        total = ca.mac(gains[-1], coupling.T, total)
    total = total[: 1 + carried, : 1 + carried]
    outputs = [(total + total.T) / 2, ca.hcat(gains[::-1]), ca.vcat(pivots)]
    return ca.Function("backward", [later, own, transposed], outputs)


@cache
def _forward_stage(carried: int, size: int) -> ca.Function:
    choices = size - carried
    y, drift, length = ca.MX.sym("y", 1, carried), ca.MX.sym("drift", 1, carried), ca.MX.sym("length")
    gains, transposed = ca.MX.sym("gains", 1 + size, choices), ca.MX.sym("transition", size, carried)
    lower, upper = ca.MX.sym("lower", choices), ca.MX.sym("upper", choices)
    wanted = ca.horzcat(length, y, np.zeros((1, choices))) @ gains
    own = ca.horzcat(y, _clipped_in_turn(choices)(wanted, gains[1 + carried :, :], lower, upper))
    inputs = [y, gains, length, lower, upper, transposed, drift]
    return ca.Function("forward", inputs, [ca.mac(own, transposed, drift), own])


def _clipped_in_turn(choices: int) -> ca.Function:
    """Each choice is what is wanted, plus its answer to the earlier ones, within its bounds."""
    wanted, answers = ca.SX.sym("wanted", 1, choices), ca.SX.sym("answers", choices, choices)
    lower, upper, chosen = ca.SX.sym("lower", choices), ca.SX.sym("upper", choices), ca.SX.zeros(1, choices)
    for index in range(choices):
        chosen[index] = clipped(wanted[index] + chosen @ answers[:, index], lower[index], upper[index])
    return ca.Function("clipped", [wanted, answers, lower, upper], [chosen])
