"""A form for a linear control whose size is paid for, as in the fuel abs(u).

With u = forward - backward and |u| = forward + backward, the two parts are plain linear controls. Resting at
zero is then a bound of each, and the times of the switches come out exactly. If the size of u is a gain
instead, both parts are used at once, and the certificate refuses the result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epicontrol.direct.refine.loop import Result
from epicontrol.direct.task import Task
from epicontrol.dynamics.switches import corners_of, with_corners_replaced
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import column, entries
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.solution.candidate import Candidate


@dataclass(frozen=True)
class Split:
    """`original` as `problem`, in which each of its `controls` stands for its forward part.

    The backward parts come last among the controls.
    """

    original: Formulation
    problem: Formulation
    controls: list[int]

    def rejoined(self, result: Result) -> Result:
        """A result for `problem`, ready to be certified as one for `original`."""
        own = len(self.original.controls)

        def restore(candidate: Candidate) -> Candidate:
            parts = result.setup.restore(candidate).controls
            coefficients = parts.coefficients[..., :own].copy()
            coefficients[..., self.controls] -= parts.coefficients[..., own:]
            return replace(candidate, controls=Piecewise(parts.breaks, coefficients))

        return replace(result, setup=replace(result.setup, target=self.original, restore=restore))


def split_form(task: Task) -> Split | None:
    """None, unless each corner of the model is that of a bounded linear control at zero."""
    problem, corners = task.problem, corners_of(task.problem.equations)
    if not corners:
        return None
    e, numbers = problem.equations, problem.numbers
    suitable = (numbers.lower < 0) & (numbers.upper > 0) & ~numbers.restricted
    suitable &= np.isfinite(numbers.upper - numbers.lower)
    places = {control.element_hash(): j for j, control in enumerate(entries(e.u)) if suitable[j]}
    cornered = {corner.argument.element_hash() for corner in corners}
    if not cornered <= places.keys():
        return None
    controls = sorted(places[key] for key in cornered)
    if not task.setup.types.linear[controls].all():
        return None
    return Split(problem, _with_parts(problem, controls), controls)


def _with_parts(problem: Formulation, controls: list[int]) -> Formulation:
    e, settings, backward = problem.equations, dict(problem.settings), {}
    for j in controls:
        name = e.control_names[j]
        backward[name] = ca.SX.sym(part := f"backward {name}")
        settings |= {f"{part}.lower": 0.0, f"{part}.upper": -float(problem.numbers.lower[j])}
        settings[f"{name}.lower"] = 0.0
    whole, parts = e.u[controls], column(list(backward.values()))
    # |u| is u + 2 backward, and then u becomes forward - backward.
    equations = with_corners_replaced(e, corners_of(e), lambda _, u: u + 2 * backward[u.name()])
    equations = equations.mapped(lambda scalars: ca.substitute(scalars, [whole], [whole - parts]))
    return replace(problem, equations=replace(equations, u=column([e.u, parts])), settings=settings)
