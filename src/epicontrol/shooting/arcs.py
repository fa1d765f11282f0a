"""Reading the arcs off controls that are linear in each interval."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epicontrol.dynamics.hamiltonian import Hamiltonian
from epicontrol.numerics.functions import Array, peak
from epicontrol.numerics.piecewise import Piecewise, times_at
from epicontrol.solution.arcs import Arc, merged_arcs
from epicontrol.solution.candidate import Candidate
from epicontrol.solution.sizes import control_sizes

_AT_BOUND = 1e-3  # of the control's size: about the error that a verified cost leaves in it
_SHORTEST_SINGULAR = 3  # intervals; fewer between the bounds are a switch


def sampled_arcs(
    candidate: Candidate, controls: Piecewise, singular: bool = True
) -> dict[str, tuple[Arc, ...]]:
    """Each control's arcs, to within one of its intervals. Without `singular`, such arcs are interior."""
    e, numbers = candidate.equations, candidate.numbers
    ends = controls.at(np.array([0.0, 1.0]))
    near = _AT_BOUND * control_sizes(numbers, ends)
    at_lower, at_upper = (
        ends.max(axis=1) <= numbers.lower + near,
        ends.min(axis=1) >= numbers.upper - near,
    )
    middles = candidate.inputs_at(times_at(controls.breaks, np.array([0.5])).ravel())
    linear = peak(Hamiltonian.of(e).control_slopes(middles).curvature) == 0
    linear &= ~numbers.restricted & singular
    arcs = {}
    for j, name in enumerate(e.control_names):
        kinds = np.where(at_lower[:, j], "lower", np.where(at_upper[:, j], "upper", "interior"))
        found = merged_arcs(kinds.tolist(), controls.breaks)
        arcs[name] = tuple(_singular_if_long(arc, controls.breaks) for arc in found) if linear[j] else found
    return arcs


def _singular_if_long(arc: Arc, breaks: Array) -> Arc:
    intervals = np.searchsorted(breaks, arc.end) - np.searchsorted(breaks, arc.start)
    return (
        replace(arc, kind="singular") if arc.kind == "interior" and intervals >= _SHORTEST_SINGULAR else arc
    )
