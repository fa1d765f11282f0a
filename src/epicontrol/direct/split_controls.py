"""A form without the corners that a control has by itself, as in the fuel abs(u).

With u = forward - backward and |u| = forward + backward, the two parts are plain linear controls. Resting at
zero is then a bound of each, and the times of the switches come out exactly. If the size of u is a gain
instead, both parts are used at once, and the certificate refuses the result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.direct.refine.loop import Result
from epicontrol.direct.task import Task
from epicontrol.dynamics.switches import Switch, corners_of, with_corners_replaced
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array, column
from epicontrol.numerics.graph import line_in
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.solution.candidate import Candidate


class _Corner(NamedTuple):
    """|slope (u - place)|, where u is the control with this number."""

    control: int
    slope: float
    place: float


@dataclass(frozen=True)
class Split:
    """`original` as `problem`.

    controls : those that stand for their forward parts. The backward parts come last among the controls.
    kept : the mask of the original's corners that are still there.
    """

    original: Formulation
    problem: Formulation
    controls: list[int]
    kept: Array

    def rejoined(self, result: Result) -> Result:
        """A result for `problem`, ready to be certified as one for `original`."""

        def restore(candidate: Candidate) -> Candidate:
            return self._joined(result.setup.restore(candidate))

        return replace(result, setup=replace(result.setup, target=self.original, restore=restore))

    def _joined(self, found: Candidate) -> Candidate:
        own, parts, corners = len(self.original.controls), found.controls, found.multipliers.corners
        coefficients = parts.coefficients[..., :own].copy()
        coefficients[..., self.controls] -= parts.coefficients[..., own:]
        if corners is not None:
            places = np.eye(2 * len(self.kept))[np.tile(self.kept, 2)]
            corners = Piecewise(corners.breaks, corners.coefficients @ places)
        multipliers = replace(found.multipliers, corners=corners)
        return replace(found, controls=Piecewise(parts.breaks, coefficients), multipliers=multipliers)


def split_form(task: Task) -> Split | None:
    """None if no corner can be removed."""
    problem, numbers, switches = task.problem, task.problem.numbers, corners_of(task.problem.equations)
    removed: dict[Switch, _Corner] = {}
    places: dict[int, float] = {}
    for switch in switches:
        if (corner := _of_one_control(problem, switch)) is None:
            continue
        j, place = corner.control, corner.place
        can_split = task.setup.types.linear[j] and np.isfinite(numbers.upper[j] - numbers.lower[j])
        if not numbers.lower[j] < place < numbers.upper[j] or (
            can_split and not numbers.restricted[j] and places.setdefault(j, place) == place
        ):
            removed[switch] = corner
    if not removed:
        return None
    kept = np.array([switch not in removed for switch in switches])
    return Split(problem, _rewritten(problem, removed, places), list(places), kept)


def _of_one_control(problem: Formulation, switch: Switch) -> _Corner | None:
    """The corner, if its argument is a straight line in one control, with numbers for coefficients."""
    e = problem.equations
    if len(switch.uses) != 1 or (name := min(switch.uses)) not in e.control_names:
        return None
    control = e.control_names.index(name)
    if (line := line_in(switch.argument, e.u[control])) is None:
        return None
    slope, offset = map(float, line)
    return _Corner(control, slope, -offset / slope) if slope else None


def _rewritten(problem: Formulation, removed: dict[Switch, _Corner], places: dict[int, float]) -> Formulation:
    """`places` says where each control is split. A corner that is not there lies outside the bounds."""
    e, numbers, settings, backward = problem.equations, problem.numbers, dict(problem.settings), {}
    for j, place in places.items():
        name = e.control_names[j]
        backward[j] = ca.SX.sym(part := f"backward {name}")
        settings |= {f"{part}.lower": 0.0, f"{part}.upper": place - float(numbers.lower[j])}
        settings[f"{name}.lower"] = place
    corners = list(removed.values())

    def magnitude(k: int, argument: ca.SX) -> ca.SX:
        j, slope, place = corners[k]
        above = float(np.sign(slope)) * argument
        if places.get(j) == place:
            return above + 2 * abs(slope) * backward[j]
        return above if place <= numbers.lower[j] else -above

    equations = with_corners_replaced(e, list(removed), magnitude)
    if places:
        whole, parts = e.u[list(places)], column(list(backward.values()))
        equations = equations.mapped(lambda scalars: ca.substitute(scalars, [whole], [whole - parts]))
        equations = replace(equations, u=column([e.u, parts]))
    return replace(problem, equations=equations, settings=settings)
