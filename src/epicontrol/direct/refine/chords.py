"""The chord that stands in for a control in which H is concave.

Between the bounds a chord lies below a concave function, and at them it is equal. So the optimum with chords
is a lower bound, and is the true optimum if it is bang-bang.
"""

from __future__ import annotations

import dataclasses

import casadi as ca
import numpy as np

from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.refine.control_types import ControlTypes, chordable
from epicontrol.direct.refine.phases import linear_arcs
from epicontrol.dynamics.hamiltonian import Hamiltonian
from epicontrol.model.formulation import Formulation
from epicontrol.numerics.functions import Array
from epicontrol.solution.listing import date_text

_HARDLY_CONVEX = 0.05  # the convex part of H's curvature over its concave part, each integrated


def with_chords(problem: Formulation, chorded: Array) -> Formulation:
    """The problem with each `chorded` control entering linearly, and unchanged at that control's bounds."""
    if not chorded.any():
        return problem
    e, numbers = problem.equations, problem.numbers

    def chord(expression: ca.SX) -> ca.SX:
        for j in np.flatnonzero(chorded).tolist():
            u, lower, upper = e.u[j], float(numbers.lower[j]), float(numbers.upper[j])
            if not ca.is_linear(expression, u):
                low, high = (ca.substitute(expression, u, ca.SX(bound)) for bound in (lower, upper))
                expression = low + (high - low) * (u - lower) / (upper - lower)
        return expression

    constraints = tuple(
        dataclasses.replace(c, expression=chord(c.expression)) if c.kind == "integral" else c
        for c in e.constraints
    )
    return problem.with_equations(
        dynamics=chord(e.dynamics), running=chord(e.running), constraints=constraints
    )


def newly_concave(problem: Formulation, first: Iterate, types: ControlTypes) -> Array:
    """The controls that need a chord because of the costates, which only a first solution shows."""
    curvature = np.nan_to_num(Hamiltonian.of(first.equations).descent_slopes(first.at_nodes).curvature)
    convex, concave = (first.mesh.spans @ np.maximum(side * curvature, 0.0) for side in (1, -1))
    free = first.numbers.lower < first.numbers.upper
    wanted = (convex < _HARDLY_CONVEX * concave) & free & ~types.linear
    return chordable(problem, wanted[: len(problem.controls)])  # a rewritten problem has more of them


def chattering(iterate: Iterate, chorded: Array) -> str:
    """Why the optimum with chords is not attained, if a chorded control lies between its bounds."""
    for index in np.flatnonzero(chorded).tolist():
        name = iterate.equations.control_names[index]
        for arc in linear_arcs(iterate, index):
            if arc.kind not in ("lower", "upper"):
                start = iterate.numbers.start
                first, last = (date_text(start + time, start, 4) for time in (arc.start, arc.end))
                return (
                    f"the problem is concave in {name}, and from t = {first} to {last} it "
                    f"pays to switch {name} between its bounds ever faster. The objective tends to "
                    f"{iterate.objective:.7g}, which no control attains. Make the cost of {name} linear or "
                    "convex."
                )
    return ""
