"""From a first solution to a result: the arcs of its linear controls, and refinement."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.base.errors import SolveError, Unsolved
from epicontrol.direct.initial_guess import Start
from epicontrol.direct.nlp.iterate import Iterate
from epicontrol.direct.nlp.mesh import Mesh, Mode, Phase
from epicontrol.direct.packaging import Found, nearer_to_verified
from epicontrol.direct.refine.loop import Result, certified, estimate, refine, refine_roughly, resolve
from epicontrol.direct.refine.mesh_solver import solve_by_active_set
from epicontrol.direct.refine.missing_arcs import with_missing_arc
from epicontrol.direct.refine.phases import phased_mesh, sharpened
from epicontrol.direct.refine.setup import Setup
from epicontrol.direct.stagewise import loop as stagewise
from epicontrol.dynamics.switches import corners_of
from epicontrol.numerics.piecewise import Piecewise

_ARC_ACCURACY = 1e-3  # with states less accurate than this, the arcs mean nothing
_RAMP_DEGREE = 4
_MOST_ADDED_ARCS, _NO_WORSE = 4, 1e-6
_MOST_READINGS = 3  # of the arcs, each from finer steps


def finish(setup: Setup, first: Iterate) -> Result:
    """Take a first solution as far as it will go."""
    if not setup.options.refine:
        with setup.budget.phase("verify"):
            estimated = estimate(setup, first)
        return certified(estimated)
    if first.mesh.has(Mode.STEP).any():
        return _first_final(_from_steps(setup, first))
    if _rides_a_cap_with_a_ramp(first):
        return _first_final(_from_ramps(setup, first))
    return refine(setup, first)


def _with_missing_arcs(result: Result) -> Result:
    """Add phases one at a time, for as long as none raises the cost."""
    sign = result.iterate.equations.sign
    for _ in range(_MOST_ADDED_ARCS):
        mesh = with_missing_arc(result.law) if result.failure and not result.certificate.better else None
        longer = mesh and solve_by_active_set(result.setup, result.iterate.on(mesh)).solved
        if not longer or sign * (longer.objective - result.iterate.objective) > _NO_WORSE * abs(
            longer.objective
        ):
            break
        result = refine(result.setup, longer, tentative=True, keep_mesh=True)
    return result


def _rides_a_cap_with_a_ramp(first: Iterate) -> bool:
    """Whether a control with a limit on its rate holds a state at its cap.

    IPOPT then puts the cap's multiplier on one point of each interval, which no mesh makes smooth enough.
    """
    return bool(first.mesh.has(Mode.STEADY).any() and first.on_state_constraint.any())


def _averaged(steps: Iterate) -> Piecewise:
    """The controls' means on the first stages. Steps ring, and each ring would be taken for a pulse."""
    mesh, breaks = steps.mesh, np.linspace(0.0, steps.mesh.breaks[-1], stagewise.FIRST_INTERVALS + 1)
    areas = np.cumsum(steps.controls.coefficients[:, 0] * mesh.widths[:, None], axis=0)
    totals = np.transpose([np.interp(breaks, mesh.breaks, np.append(0.0, area)) for area in areas.T])
    return Piecewise(breaks, (np.diff(totals, axis=0) / np.diff(breaks)[:, None])[:, None])


def stagewise_from(setup: Setup, rough: Iterate) -> Result | None:
    """The last result of the stagewise method, if that applies and has one."""
    if not stagewise.applies(setup):
        return None
    policy = Start.of(rough).policy
    if rough.mesh.has(Mode.STEP).any():
        policy = replace(policy, controls=_averaged(rough))
    start = Start.following(setup.problem, policy)
    return stagewise.solve_stagewise(setup, start) if start else None


def _first_final(results: Iterator[Result | None]) -> Result:
    """The first result that is final, or else the last. At a limit, the most accurate goes into the error."""
    latest: Result | None = None
    best: Found | None = None
    try:
        for latest in filter(None, results):
            if latest.is_final:
                break
            best = nearer_to_verified(best, latest)
    except SolveError as error:
        if error.status != "limit":
            raise
        raise Unsolved(str(error), "limit", nearer_to_verified(best, getattr(error, "last", None))) from None
    assert latest is not None
    return latest


def _from_ramps(setup: Setup, first: Iterate) -> Iterator[Result | None]:
    yield stagewise_from(setup, first)
    yield refine(setup, first)


def _reading(stepped: Result) -> Result | None:
    """What comes of the phases that are read off the steps."""
    mesh = phased_mesh(stepped.iterate, stepped.setup.options.degree)
    phased = resolve(stepped, mesh, tentative=True).solved
    return _with_missing_arcs(refine(stepped.setup, phased, tentative=True)) if phased else None


def _from_steps(setup: Setup, steps: Iterate) -> Iterator[Result | None]:
    """The tries: in phases that are read off the steps, and without phases."""
    # Phases stretch the mesh, and a limit on a rate knows only fixed times.
    readings = 0 if steps.mesh.has(Mode.STEADY).any() else _MOST_READINGS
    # IPOPT finds the phases at once or only after long. The stagewise method needs none, and is quick
    # unless the equations have corners.
    hasty = stagewise.applies(setup) and not corners_of(setup.target.equations)
    stepped = estimate(replace(setup, hasty=hasty), steps)
    if hasty:
        if readings:
            stepped = refine_roughly(stepped, _ARC_ACCURACY)
            yield _reading(stepped)
        yield stagewise_from(setup, stepped.iterate)
        stepped = replace(stepped, setup=setup)
    for reading in range(readings):
        if reading:
            finer = sharpened(stepped.iterate)
            sharper = finer.count <= setup.budget.max_intervals and resolve(stepped, finer).solved
            if not sharper:
                break
            stepped = estimate(setup, sharper)
        stepped = refine_roughly(stepped, _ARC_ACCURACY)
        yield _reading(stepped)
    steps = stepped.iterate
    if not hasty:
        yield stagewise_from(setup, steps)
    # Ramps follow singular and constrained arcs an order better than steps, and need no reading.
    modes = tuple(Mode.RAMP if mode is Mode.STEP else mode for mode in steps.mesh.phases[0].modes)
    mesh = Mesh.single(min(setup.options.degree, _RAMP_DEGREE), steps.mesh.breaks, Phase(modes))
    yield refine(setup, resolve(stepped, mesh).solved or steps)
