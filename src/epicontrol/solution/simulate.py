"""`simulate`: the trajectory under the baseline controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.base.errors import InputError, SolveError
from epicontrol.dynamics.hamiltonian import Hamiltonian
from epicontrol.dynamics.kinds.table import kind_of
from epicontrol.dynamics.ode import SAMPLES, respond_through_dips
from epicontrol.dynamics.points import Points
from epicontrol.dynamics.poles import PoleError
from epicontrol.model.formulation import Formulation
from epicontrol.model.problem import Problem, formulation_of, with_formulation
from epicontrol.model.settings import END, Numbers, used_names
from epicontrol.numerics.functions import peak
from epicontrol.numerics.integrator import IntegrationError
from epicontrol.numerics.piecewise import Piecewise, times_inside
from epicontrol.solution.listing import date_text
from epicontrol.solution.signs import sign_warnings
from epicontrol.solution.sizes import state_sizes
from epicontrol.solution.trajectory import Trajectory

_TOLERANCE = 1e-11  # a simulation is cheap, and serves as the reference for all that is compared with it
_STIFF_TOLERANCE = 1e-9  # by trial: a very stiff model may not reach the first within the limit on steps
_FIRST_INTERVALS = 16
_NOTICEABLE = 1e-6  # the default accuracy of a solve


def simulate(problem: Problem) -> Trajectory:
    """Run `problem` with its baseline controls; use `problem.replace(u=0.3)` for other constant values."""
    inner = formulation_of(problem)
    equations, numbers = inner.equations, inner.numbers
    numbers = replace(numbers, lower=numbers.baseline, upper=numbers.baseline)
    control = Piecewise.constant(np.linspace(0.0, numbers.end, _FIRST_INTERVALS + 1), numbers.baseline)
    dynamics = kind_of(equations)(equations, numbers)
    for tolerance in (_TOLERANCE, _STIFF_TOLERANCE):
        try:
            (states, control), objective = dynamics.simulate(control, tolerance)
            break
        except PoleError as pole:
            raise SolveError(f"the simulation broke down: {pole.cause(numbers.start)}.") from None
        except IntegrationError:
            continue
    else:
        raise SolveError(
            "the simulation broke down: before the final time a state grows without limit, an expression "
            "becomes NaN, or a rate becomes too fast to follow. Check the signs in the equations, or shorten "
            "the horizon."
        )
    warnings = (
        *problem.warnings,
        *sign_warnings(inner, states),
        *(_sensitivity_warnings(inner, numbers, control, states) if dynamics.is_ode else ()),
    )
    return Trajectory(problem, objective, warnings, states, control)


def _sensitivity_warnings(
    problem: Formulation, numbers: Numbers, control: Piecewise, states: Piecewise
) -> Iterator[str]:
    """A state that lingers beside an unstable level, such as a share near 1, magnifies its own rounding.

    Its own growth rate ∂f/∂x says where that may happen, and a restart from a nudged state says if it does.
    """
    e, starts = problem.equations, states.at(np.zeros(1))[:, 0]
    t = times_inside(states.breaks, np.array([0.5]))
    points = Points(t, states(t.ravel()), control(t.ravel()), numbers.parameters, *np.zeros((3, 0)))
    foldings = np.nan_to_num(Hamiltonian.of(e).relaxation(points)) * states.widths[:, None]
    until = np.cumsum(foldings, axis=0)
    to_come = np.maximum.accumulate(until[::-1])[::-1] - (until - foldings)
    sizes = state_sizes(states.at(SAMPLES))
    with np.errstate(divide="ignore"):
        magnified = to_come + np.log(_TOLERANCE * np.abs(starts) / sizes)
    first, state = np.unravel_index(magnified.argmax(), magnified.shape)
    if magnified[first, state] < np.log(_NOTICEABLE):
        return
    start, rest = starts[first].copy(), control.between(int(first), len(starts))
    start[state] *= 1 - _TOLERANCE
    try:
        nudged = respond_through_dips(e, numbers, rest, _TOLERANCE, start=start).states
        change = (peak(nudged - states.at(SAMPLES)[first:]) / sizes).max()
    except IntegrationError:
        change = np.inf
    if change > _NOTICEABLE:
        date = date_text(numbers.start + float(states.breaks[first]), numbers.start)
        yield (
            f"This simulation cannot be trusted after t = {date}: a rounding error in "
            f"{e.state_names[state]} there changes the states by {change:.0e} of their size. If it lingers "
            "near a level such as 1, make its distance from that level the state."
        )


def without_control(problem: Problem, span: Numbers) -> Trajectory | None:
    """The baseline from the start to the end of `span`, or None if it cannot be simulated."""
    inner = formulation_of(problem)
    try:
        if inner.numbers.start != span.start or inner.numbers.end != span.end:
            dates = set(used_names(inner.settings[END])) | set(
                used_names(0.0 if inner.equations.start is None else inner.equations.start)
            )
            inner = inner.replace(
                {name: span.values[name] for name in inner.free if name in dates} | {END: span.end}
            )
        return simulate(problem if inner is formulation_of(problem) else with_formulation(problem, inner))
    except (InputError, SolveError):
        return None
