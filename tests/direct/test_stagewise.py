"""Newton's method on the controls alone, by itself and where IPOPT fails."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar
from support import models

import epicontrol as ec
from epicontrol.direct import collocation, finishing, solver
from epicontrol.direct.fallbacks import strategies
from epicontrol.direct.initial_guess import _held_at
from epicontrol.direct.stagewise import sweeps
from epicontrol.direct.stagewise.loop import solve_stagewise
from epicontrol.direct.stagewise.stages import _inverted
from epicontrol.numerics.piecewise import Piecewise


@pytest.fixture
def by_stages_alone(monkeypatch):
    monkeypatch.setattr(solver, "strategies_for", lambda task: [strategies.by_stages])


def test_riccati():
    """x' = x + v from x = 1, with cost v² at each of two stages and x² at the end: v = -1/3, and 1/3."""
    quadratics = np.zeros((3, 3, 3))
    quadratics[:2, 2, 2] = quadratics[2, 1, 1] = 1.0
    transitions, room = np.ones((2, 1, 2)), np.multiply.outer([-9.0, 9.0], np.ones((3, 2)))
    law = sweeps.backward(quadratics, transitions)
    assert law.cost_to_go[1, 1] == pytest.approx(1 / 3)
    assert sweeps.forward(np.ones(1), law.gains, transitions, room, 1.0)[:2, 1] == pytest.approx(-1 / 3)
    quadratics[0, 2, 2] = -0.6  # more than the 1/2 that the second stage adds
    assert sweeps.backward(quadratics, transitions) is None


def dated():
    """u pays until t = 1, and costs from then on."""
    return models.scalar("u", "ifelse(t < 1, -1, 2)*u + x/10", u=[0, 1])


def rationed():
    """The ration goes where the weight 2 - t is highest, up to t = 1/2."""
    return models.scalar("u", "x", sense="max", u=[0, 1], constraints={"integral": ["u <= 0.5"]})


def seeded():
    """As `investment`, from x = a at the price a²: the best of a e² - a² is e⁴/4."""
    free = {"a": {"min": 0.1, "max": 9, "guess": 1}}
    return models.scalar(
        "u*x", "(1 - u)*x", terminal="-a^2", sense="max", x="a", u=[0, 1], end=3, parameters=free
    )


@pytest.mark.usefixtures("by_stages_alone")
@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (models.tracking, 2 / 9),
        (models.minimum_time, 2),
        (dated, -0.85),
        (rationed, 7 / 8),
        (seeded, math.exp(4) / 4),
    ],
)
def test_each_kind_of_problem(problem, optimum):
    assert ec.solve(problem()).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.usefixtures("by_stages_alone")
def test_a_break_moves_onto_the_switch():
    solution = ec.solve(models.investment())
    assert [arc.end for arc in solution.arcs["u"]] == pytest.approx([2, 3], abs=2e-3)
    assert solution.statistics["intervals"] < 60


def test_a_substrate_that_is_nearly_used_up():
    """The feed is what is eaten, g, less what was there. So the gain is (1 - x(T))/2 + ∫ g/2 - a x.

    That is best where g' = 2 a. The feed is off until x has fallen to there, and again near the end.
    """
    half, a, end = 1e-4, 0.5, 10
    level = math.sqrt(half / (2 * a)) - half
    rate = level / (half + level) / 2 - a * level

    def starving(first, last):
        """The gain beyond `rate` while x falls, with dt = -(half + x)/x dx."""
        duration = half * math.log(first / last) + first - last
        return (first - last) * (1 / 2 - a * half) - a * (first**2 - last**2) / 2 - rate * duration

    def final_gain(log_last):
        return starving(level, math.exp(log_last)) + (1 - math.exp(log_last)) / 2

    ending = minimize_scalar(lambda x: -final_gain(x), bounds=(-20, math.log(level)), method="bounded")
    eaten = f"x/({half} + x)"
    problem = models.scalar(f"u - {eaten}", f"{eaten} - u/2 - {a}*x", sense="max", x=1, u=[0, 5], end=end)
    assert ec.solve(problem).objective == pytest.approx(
        rate * end + starving(1, level) - ending.fun, rel=1e-6
    )


def test_the_arcs_get_one_hasty_reading(monkeypatch):
    """x follows cos t, but where that is too steep it goes straight through each zero, for a time 2 b."""
    limit, crossings, hastily = 0.9, 12, []
    b = brentq(lambda b: math.sin(b) - limit * b, 0.1, 2)
    each = 2 * quad(lambda t: (limit * t - math.sin(t)) ** 2, 0, b)[0]

    def failing(stepped):
        hastily.append(stepped.setup.hasty)

    monkeypatch.setattr(finishing, "_reading", failing)
    problem = models.scalar("u", "(x - cos(t))^2", x=1, u=[-limit, limit], end=crossings * math.pi)
    assert ec.solve(problem, tol=1e-4).objective == pytest.approx(crossings * each, rel=1e-4)
    assert hastily == [True]


def test_at_a_limit_an_unfinished_result_is_still_the_best_found(monkeypatch):
    def unfinished(setup, start):
        return solve_stagewise(setup, start).failing("stopped early")

    def out_of_time(*arguments, **options):
        raise ec.SolveError("the time ran out", "limit")

    monkeypatch.setattr(finishing, "_MOST_READINGS", 0)
    monkeypatch.setattr(finishing.stagewise, "solve_stagewise", unfinished)
    monkeypatch.setattr(finishing, "resolve", out_of_time)
    assert ec.solve(models.tracking()).objective == pytest.approx(2 / 9, rel=1e-6)


def test_ringing_steps_are_averaged_for_the_start(monkeypatch):
    """Steps that are 0, 1, 1 over and over have the mean 2/3."""
    starts = []

    def ringing(task):
        steps = collocation.first_solution(task.setup, task.starts.best).solved
        steps = steps.on(steps.mesh.with_breaks(np.linspace(0, 2, 121)))
        rings = Piecewise(steps.mesh.breaks, np.resize([0.0, 1.0, 1.0], (120, 1, 1)))
        yield finishing.stagewise_from(task.setup, replace(steps, controls=rings))

    def noting(setup, start):
        starts.append(start)
        return solve_stagewise(setup, start)

    monkeypatch.setattr(solver, "strategies_for", lambda task: [ringing])
    monkeypatch.setattr(finishing.stagewise, "solve_stagewise", noting)
    assert ec.solve(models.tracking()).objective == pytest.approx(2 / 9, rel=1e-6)
    assert starts[0].controls(np.linspace(0, 2, 99)) == pytest.approx(2 / 3)


def test_a_limit_on_the_rate_under_a_cap():
    """Later is cheaper, so u rises as late as it can to meet the inflow just as x reaches its cap."""

    def inflow(t):
        return 1 + t**2 / 4

    met = brentq(lambda t: t + t**3 / 12 - inflow(t) ** 2 / 4 - 1, 0, 2)
    begun = met - inflow(met) / 2
    rising = quad(lambda t: 2 * (t - begun) * math.exp(-t), begun, met)[0]
    riding = quad(lambda t: inflow(t) * math.exp(-t), met, 3)[0]
    control, cap = {"min": 0, "max": 5, "rate": 2}, {"path": ["x <= 1"]}
    problem = models.scalar("1 + t^2/4 - u", "u*exp(-t)", u=control, end=3, constraints=cap)
    assert ec.solve(problem, max_intervals=200).objective == pytest.approx(rising + riding, rel=1e-6)


def test_an_inverse_in_halves():
    matrices = np.random.default_rng(0).normal(size=(3, 35, 35)) + 10 * np.eye(35)
    assert _inverted(matrices, 7) @ matrices == pytest.approx(np.tile(np.eye(35), (3, 1, 1)), abs=1e-12)


def test_an_epidemic_under_two_caps_goes_from_a_coarse_mesh_to_the_stages(monkeypatch):
    """SciPy confirms the cost and the caps."""
    rates = {"1": 0.2, "2": 0.6}
    states, dynamics = {}, {}
    for k, rate in rates.items():
        infection = f"(1 - u)*0.65*s{k}*i{k}"
        states |= {f"s{k}": 1 - 1e-5, f"e{k}": 1e-5, f"i{k}": 0}
        dynamics |= {f"s{k}": f"-{infection}", f"e{k}": f"{infection} - {rate}*e{k}"}
        dynamics |= {f"i{k}": f"{rate}*e{k} - 0.3*i{k}"}
    tables = {"time": {"end": 180}, "states": states, "controls": {"u": [0, 0.8]}, "dynamics": dynamics}
    tables |= {"objective": {"running": "u"}, "constraints": {"path": ["i1 <= 0.03", "i2 <= 0.03"]}}
    monkeypatch.setattr(strategies, "from_coarse", lambda *_: pytest.fail("IPOPT was tried again"))
    monkeypatch.setattr(solver, "strategies_for", lambda task: [strategies.from_coarse_solves])
    solution = ec.solve(models.from_text(models.toml(**tables)), tol=1e-4)

    def slopes(t, y):
        u, (s, e, i) = solution.control("u")(t), y[:6].reshape(3, 2)
        infection, onset = (1 - u) * 0.65 * s * i, np.array([0.2, 0.6]) * e
        return [*-infection, *(infection - onset), *(onset - 0.3 * i), u]

    first = [1 - 1e-5, 1 - 1e-5, 1e-5, 1e-5, 0, 0, 0]
    y = solve_ivp(slopes, (0, 180), first, rtol=1e-7, atol=1e-12, max_step=0.25).y
    assert y[-1, -1] == pytest.approx(solution.objective, rel=1e-4)
    assert y[4:6].max() == pytest.approx(0.03, rel=2e-3)


def assert_the_stages_match_the_default_route(monkeypatch, problem, level):
    """From a control that is constant at this `level` of its range."""
    reference = ec.solve(problem, tol=1e-4).objective

    def from_level(task):
        yield from filter(None, [solve_stagewise(task.setup, _held_at(task.problem, level))])

    monkeypatch.setattr(solver, "strategies_for", lambda task: [from_level])
    assert ec.solve(problem, tol=1e-4).objective == pytest.approx(reference, rel=2e-4)


def test_a_start_whose_substrate_runs_out_within_an_interval(monkeypatch):
    """The equations of that interval can be solved only once it is cut."""
    eaten = "x/(1e-4 + x)"
    problem = models.scalar(f"u - {eaten}", f"{eaten} - u/2 - x/2", sense="max", x=1, u=[0, 5], end=10)
    assert_the_stages_match_the_default_route(monkeypatch, problem, 0.1)


def test_a_start_far_above_its_cap(monkeypatch):
    """The multipliers are huge after the first round, which is no reason to give up."""
    problem = models.from_text(
        """
        time.end = 100
        states = { S = 0.999, I = 0.001 }
        controls.u = [0, 0.9]
        dynamics = { S = "-(1 - u)*0.5*S*I", I = "(1 - u)*0.5*S*I - 0.2*I" }
        objective.running = "u"
        constraints.path = ["I <= 0.03"]
        """
    )
    assert_the_stages_match_the_default_route(monkeypatch, problem, 0.5)
