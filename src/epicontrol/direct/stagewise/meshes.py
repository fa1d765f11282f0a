"""The next mesh for the stagewise method: cut where an error is large, joined where a layer has moved on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.mesh import Mesh
from epicontrol.direct.refine.error_estimates import ErrorEstimates
from epicontrol.direct.stagewise.rows import point_masses
from epicontrol.dynamics.breakpoints import scheduled_breaks
from epicontrol.dynamics.ode import SAMPLES
from epicontrol.numerics.functions import Array
from epicontrol.numerics.piecewise import Piecewise, cut_evenly, gauss, pieces_for_gaps
from epicontrol.solution.constraints import violation
from epicontrol.solution.sizes import control_sizes, cost_size, state_sizes

# All of these were found by trial, on fed-batch reactors and on epidemics under caps.
_ROUGHEST_STATES = 3e-4  # with larger errors, the iteration would chase them instead of the optimum
_COST_SHARE = 0.1  # of the accuracy, for one interval's error in the cost
_VIOLATION_ORDER = 2.5  # a violation falls about like this power of the width
_MARGIN, _MOST_PIECES = 1.3, 4
_AMONG_THE_ROUGHEST = 0.03
_UNSETTLED_MARGIN = 3.0
# Two intervals are joined if each needs less than so many pieces, together they are less than this share
# of the horizon, and the controls' squared misfit is less than this share of the accuracy.
_SPARE, _WIDEST, _MISFIT = 0.7, 0.05, 1e-2
# Moving a break must not pay for the errors that it brings. Each anchor is so many times those errors.
_LEAST_ANCHOR, _FOR_COST, _FOR_VIOLATION = 2e-4, 100.0, 30.0


class Plan(NamedTuple):
    """A mesh, with `Program`'s masses and anchors for it."""

    mesh: Mesh
    masses: Array
    anchors: Array

    @classmethod
    def first(cls, guess: Iterate) -> Plan:
        return cls(guess.mesh, guess.masses, np.full(guess.mesh.count, _LEAST_ANCHOR))

    def cut_where_rough(self, states: Piecewise, last: Iterate) -> Plan:
        """Finer in the intervals where the mesh's polynomials miss the most of `states`."""
        missed = np.abs(states.coefficients[:, self.mesh.degree + 1 :]) / state_sizes(states.at(SAMPLES))
        roughness = missed.max(axis=(1, 2))
        cuts = np.where(roughness >= _AMONG_THE_ROUGHEST * roughness.max(), _MOST_PIECES, 1)
        mesh = self.mesh.with_breaks(cut_evenly(self.mesh.breaks, cuts))
        return Plan(mesh, _masses_on(last, mesh), self.anchors.repeat(cuts))


def next_plan(
    iterate: Iterate, errors: ErrorEstimates, gaps: Array, unsettled: Array, order: int, accuracy: float
) -> Plan:
    """`gaps` are in the minimum condition. Of those, `unsettled` is the iteration's fault, not the mesh's."""
    mesh, in_cost, between = iterate.mesh, _cost_errors(iterate), _violations_between_points(iterate, errors)
    for_equations = _MARGIN * np.maximum(
        (errors.states / min(accuracy, _ROUGHEST_STATES)) ** (1 / (mesh.degree + 1)),
        (in_cost / (_COST_SHARE * accuracy)) ** (1 / (mesh.degree + 2)),
    )
    pieces = np.maximum(for_equations, _MARGIN * (between / accuracy) ** (1 / _VIOLATION_ORDER))
    joins = _joins(
        iterate, for_equations, np.maximum(pieces, pieces_for_gaps(gaps, accuracy)), order, accuracy
    )
    pieces = np.maximum(
        pieces, pieces_for_gaps(np.maximum(gaps - _UNSETTLED_MARGIN * unsettled, 0.0), accuracy)
    )
    cuts = np.where(pieces > _MARGIN, np.ceil(pieces), 1).clip(1, _MOST_PIECES).astype(int)
    breaks = cut_evenly(mesh.breaks, cuts)
    new = mesh.with_breaks(breaks[~np.isin(breaks, mesh.breaks[1:-1][joins])])
    source = np.searchsorted(mesh.breaks, new.breaks[:-1] + new.widths / 2) - 1
    ratio = np.minimum(new.widths / mesh.widths[source], 2)
    anchors = (
        _FOR_COST * in_cost[source] * ratio ** (mesh.degree + 1)
        + _FOR_VIOLATION * between[source] * ratio**_VIOLATION_ORDER
    )
    return Plan(new, _masses_on(iterate, new), _LEAST_ANCHOR + anchors)


def _masses_on(iterate: Iterate, mesh: Mesh) -> Array:
    """The path multipliers' weights, shared out among the points of another mesh."""
    old, new = (np.append(0.0, np.cumsum(each.spans)) for each in (iterate.mesh, mesh))
    atoms = point_masses(iterate.mesh.by_interval(iterate.masses)).reshape(iterate.masses.shape)
    totals = [np.interp(new, old, np.append(0.0, np.cumsum(masses))) for masses in (iterate.masses - atoms).T]
    moved = np.diff(np.reshape(totals, (-1, len(new)))).T
    np.add.at(moved, np.searchsorted((mesh.nodes[1:] + mesh.nodes[:-1]) / 2, iterate.mesh.nodes), atoms)
    return moved


def _cost_errors(iterate: Iterate) -> Array:
    """Each interval's share of the error in the cost: its residuals, priced by the costates."""
    e, mesh = iterate.equations, iterate.mesh
    fractions, weights = gauss(mesh.degree + 3)
    points = iterate.candidate.inputs(fractions)
    rates = e.along(*points.primal)
    residuals = mesh.by_interval(rates.dynamics) - iterate.states.slope_at(fractions)
    exact = (mesh.by_interval(points.costate) * residuals).sum(axis=2) + mesh.by_interval(rates.running)[
        ..., 0
    ]
    used = mesh.by_interval(e.along(*iterate.at_nodes.primal).running * mesh.spans[:, None]).sum(axis=(1, 2))
    return np.nan_to_num(
        np.abs(exact @ weights * mesh.widths - used) / cost_size(iterate.raw), nan=1.0, posinf=1.0
    )


def _violations_between_points(iterate: Iterate, errors: ErrorEstimates) -> Array:
    """`errors.violations`, less what the barrier gives way at the points themselves. No mesh mends that."""
    missed = violation(iterate.equations, "path", iterate.excess["path"])
    worth = 2 * np.abs(iterate.masses).sum(axis=0) / cost_size(iterate.raw)
    weighted = missed * np.maximum(0.5 / iterate.constraint_sizes["path"], worth)
    worst = iterate.mesh.by_interval(weighted).max(axis=(1, 2), initial=0.0)
    return np.asarray(np.maximum(errors.violations - np.maximum(worst, np.append(0.0, worst[:-1])), 0.0))


def _joins(iterate: Iterate, for_equations: Array, pieces: Array, order: int, accuracy: float) -> Array:
    """Which inner breaks can go: all errors beside them are small, and one polynomial fits the controls."""
    mesh = iterate.mesh

    def paired(values: Array) -> Array:
        return np.stack([values[:-1], values[1:]], axis=1).reshape(mesh.count - 1, -1, *values.shape[2:])

    widths, end = paired(mesh.widths).sum(axis=1), mesh.breaks[-1]
    places = (paired(mesh.nodes.reshape(mesh.count, -1)) - mesh.breaks[:-2, None]) / widths[:, None]
    weights = np.sqrt(paired(mesh.spans.reshape(mesh.count, -1)) / end)[..., None]
    controls = (
        weights
        * paired(mesh.by_interval(iterate.at_nodes.u))
        / control_sizes(iterate.numbers, iterate.at_nodes.u)
    )
    basis, _ = np.linalg.qr(weights * places[..., None] ** np.arange(order + 1))
    misfit = ((controls - basis @ (basis.mT @ controls)) ** 2).sum(axis=(1, 2))
    # The error of a sliver is mere rounding, and says nothing of a much wider interval.
    needed = np.minimum(
        paired(for_equations / mesh.widths).max(axis=1) * widths, _MOST_PIECES * paired(pieces).max(axis=1)
    )
    joins = (needed < _MARGIN * _SPARE) & (paired(pieces).max(axis=1) < _SPARE) & (widths < _WIDEST * end)
    joins &= (misfit < _MISFIT * accuracy / mesh.count) & ~paired(
        np.asarray(iterate.active_constraints.any(axis=1))
    ).any(axis=1)
    joins &= ~np.isin(mesh.breaks[1:-1], scheduled_breaks(iterate.equations, iterate.numbers))
    for index in range(1, len(joins)):  # an interval joins only one of its neighbours
        joins[index] &= ~joins[index - 1]
    return np.asarray(joins)
