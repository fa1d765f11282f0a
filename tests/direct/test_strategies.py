"""Problems that the plain start does not solve, or that end in a corner or at an edge."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from support import models

import epicontrol as ec
from epicontrol.base.errors import Unsolved
from epicontrol.direct import collocation, finishing, other_optima, solver
from epicontrol.direct.fallbacks import strategies
from epicontrol.direct.refine.mesh_solver import solve_on
from epicontrol.direct.task import Lead


def failure(problem, **options):
    with pytest.raises(ec.SolveError) as caught:
        ec.solve(problem, **options)
    return caught.value


@pytest.mark.parametrize(
    "strategy", ["from_coarse_solves", "by_easy_shooting", "from_nearest_feasible", "from_other_starts"]
)
def test_each_strategy_reaches_the_optimum_by_itself(monkeypatch, strategy):
    monkeypatch.setattr(solver, "strategies_for", lambda task: [getattr(strategies, strategy)])
    assert ec.solve(models.transfer()).objective == pytest.approx(9 / 4, rel=1e-6)


def test_an_absolute_value_in_the_cost():
    """The costate is 1 - t, so u = -(1 - t)/2 shrunk by 1/4 towards zero."""
    problem = models.scalar("u", "abs(u)/2 + u^2 + x", terminal="-x", u=[-5, 5])
    assert ec.solve(problem).objective == pytest.approx(-2 * 0.5**3 / 12, rel=1e-6)


def test_a_norm_constraint_on_two_controls():
    text = models.toml(
        time={"end": 2},
        states={"x": 0, "y": 0},
        controls={"u": [-5, 5], "v": [-5, 5]},
        dynamics={"x": "u", "y": "v"},
        objective={"running": "(u - 3*t)^2 + (v - 4*t)^2"},
        constraints={"path": ["u^2 + v^2 <= 1"]},
    )
    for method in ("direct", "indirect"):
        assert ec.solve(models.from_text(text), method).objective == pytest.approx(9**3 / 15, rel=1e-6)


def test_a_cap_at_the_edge_of_feasibility():
    """With u at its bound throughout, x ends at 2. The optimum is constant."""
    problem = models.scalar("u", "u^2", u=[0, 1], constraints={"final": ["x >= 1.9999"]})
    assert ec.solve(problem).objective == pytest.approx(1.9999**2 / 2, rel=1e-6)


def test_a_very_stiff_model():
    problem = models.scalar("1e9*(u - x)", "(x - t)^2 + u^2")
    assert ec.solve(problem).objective == pytest.approx(4 / 3, rel=1e-6)


def test_ramps_stand_in_where_nothing_else_finds_the_arcs(monkeypatch):
    monkeypatch.setattr(finishing, "stagewise_from", lambda setup, rough: None)
    monkeypatch.setattr(finishing, "_MOST_READINGS", 0)
    solution = ec.solve(models.tracking())
    assert solution.objective == pytest.approx(2 / 9, rel=1e-6)
    assert any("approximate" in warning for warning in solution.warnings)


@pytest.mark.parametrize("route", [None, "shooting"])
def test_the_best_of_two_optima_is_returned_and_the_other_named(route):
    """x ends at the integral of (1 - t) u, which no constant control moves. The wells are near x = ±1/2."""
    problem = models.scalar("(1 - t)*u", "u^2/10", terminal="40*(x^2 - 0.25)^2 + 0.3*x", x=0.1, u=[-1, 1])

    def cost(x):
        return 0.15 * (x - 0.1) ** 2 + 40 * (x**2 - 0.25) ** 2 + 0.3 * x

    solution = ec.solve(problem, route=route)
    assert solution.objective == pytest.approx(minimize_scalar(cost, bounds=(-1, 0)).fun, rel=1e-5)
    assert any("several local optima" in warning for warning in solution.warnings)


def test_an_optimum_that_only_a_coarse_mesh_allows_is_neither_refined_nor_named(monkeypatch, tmp_path):
    """The cost is the control's alone, so it is the cap that shows a coarse optimum to be false."""
    (path := tmp_path / "late.toml").write_text(
        """
        time.end = 210
        parameters = {sigma = "1/5.1", gamma = "1/3.3", beta = "2.4*gamma"}
        states = {s = 0.999, e = 0.001, i = 0}
        controls.u = [0, "ifelse(t < 14, 0, 1)"]
        objective.running = "u^2"
        constraints.path = ["0.0132*e <= 0.00018"]
        [dynamics]
        s = "-(1 - u)*beta*s*i"
        e = "(1 - u)*beta*s*i - sigma*e"
        i = "sigma*e - gamma*i"
        """
    )
    monkeypatch.setattr(other_optima, "from_coarse", lambda *_: pytest.fail("a false optimum was refined"))
    solution = ec.solve(ec.load(path))
    assert solution.status == "optimal"
    assert not any("several local optima" in warning for warning in solution.warnings)


def test_a_true_optimum_that_rides_a_path_constraint_is_still_named(tmp_path):
    """The two wells from above, with a limit on the control that binds at first on the way to either."""
    (path := tmp_path / "wells.toml").write_text(
        """
        time.end = 1
        states.x = 0.1
        controls.u = [-2, 2]
        dynamics.x = "(1 - t)*u"
        objective = {running = "u^2/10", terminal = "40*(x^2 - 0.25)^2 + 0.3*x"}
        constraints.path = ["u^2 + x^2 <= 1"]
        """
    )
    solution = ec.solve(ec.load(path))
    assert solution.constraints[0].active
    assert any("several local optima" in warning for warning in solution.warnings)


def test_a_control_that_pays_in_ever_larger_bursts_is_named():
    error = failure(models.scalar("u^3", "x^2 + u^2", x=1, end=4))
    assert error.status == "unbounded" and " u " in str(error)


def test_a_limit_gives_the_best_cost_and_the_tol_that_returns_it():
    problem = models.scalar("u", "x^2 + u^2", x=1, end=40)
    error = failure(problem, max_intervals=4, degree=5)
    assert error.status == "limit" and f"{error.best.objective:.7g}" in str(error)
    tol = float(str(error).partition("tol=")[2].split()[0])
    assert ec.solve(problem, tol=tol, max_intervals=4, degree=5).objective == pytest.approx(1, rel=tol)


def test_a_mesh_that_is_too_large_is_refused_before_any_work():
    model, messages = ec.Model("chain", end=1), []
    x, u = model.state("x", np.ones(100)), model.control("u")
    model.dynamics(x=u - x)
    model.minimize(u**2 + x[0])
    error = failure(model.build(), mesh=20000, progress=messages.append)
    assert "coarser mesh" in str(error) and not messages


def test_a_jump_at_the_end_is_not_missed():
    """Stopping at x = 1 costs 1/2 and earns 2. No derivative at x = 0 shows that."""
    model = ec.Model("bonus", end=2)
    x, u = model.state("x", 0), model.control("u", 0, 10)
    model.dynamics(x=u)
    model.minimize(u**2, terminal=-2 * (x >= 1) * (x <= 1.01) + x / 100)
    assert "jump" in str(failure(model.build()))


def test_a_ridden_limit_goes_to_the_control_that_moves_it(monkeypatch):
    """As in `tracking`, x is singular from 2/3 on, while y rests on its floor of 1/2."""
    monkeypatch.setattr(finishing, "_MOST_READINGS", 1)
    text = models.toml(
        time={"end": 2},
        states={"x": 1, "y": 1},
        controls={"u": [-1, 1], "v": [-1, 1]},
        dynamics={"x": "u", "y": "v"},
        objective={"running": "(x - t/2)^2 + (y + 1)^2"},
        constraints={"path": ["y >= 0.5"]},
    )
    solution = ec.solve(models.from_text(text))
    assert solution.objective == pytest.approx(2 / 9 + (8 - 1.5**3) / 3 + 1.5**3, rel=1e-6)
    assert [arc.kind for arc in solution.arcs["u"]] == ["lower", "singular"]
    assert [arc.kind for arc in solution.arcs["v"]] == ["lower", "interior"]


def test_a_pulse_too_short_for_the_steps_is_added():
    """u is 1 exactly where its price is negative, which is between any two samples of the first meshes."""
    solution = ec.solve(models.scalar("u", "1 + 1e4*u*((t - 1.2345)^2 - 0.002^2)", u=[0, 1]))
    assert solution.objective == pytest.approx(2 - 1e4 * 4 / 3 * 0.002**3, rel=1e-6)


def test_a_fixed_mesh_gets_a_second_and_longer_try(monkeypatch):
    monkeypatch.setattr(collocation, "_BRIEF_ITERATIONS", 2)
    solution = ec.solve(models.scalar("u", "x^4 + u^2", x=1), mesh=9, refine=False, ipopt={"print_level": 0})
    assert solution.statistics["nlp_solves"] == 2


def test_dynamics_that_run_away_are_started_at_rest():
    """On so long a horizon the Riccati solution is constant."""
    problem = models.scalar("3*x + u", "x^2 + u^2", x=1, end=30, constraints={"path": ["x >= -1"]})
    assert ec.solve(problem).objective == pytest.approx(3 + 10**0.5, rel=1e-6)


def test_a_corner_that_helps_is_crossed_exactly():
    """Each unit of u costs 0.3 and earns the time that is left once x has passed 0.55."""
    problem = models.scalar("u", "max(x - 0.55, 0) - 0.3*u", sense="max", u=[0, 1])
    solution = ec.solve(problem)
    assert solution.objective == pytest.approx(1.15**2 / 2 + 0.3 * 1.15 - 0.3 * 1.7, rel=1e-9)


def test_a_suppressed_epidemic_is_collocated_from_a_descent():
    problem = ec.load("outbreak_plan").replace(B=0.2, beds=0.06)
    solution, without = ec.solve(problem), ec.solve(problem, route="shooting")
    assert solution.route == "collocation" and solution.costate_error < 1e-4
    assert solution.objective == pytest.approx(without.objective, rel=2e-6)


def test_the_best_way_of_crossing_a_corner_is_found():
    """Martin's chemotherapy with checkpoints. Treating in three rounds is a local optimum at 17.11."""
    problem = models.from_text(
        """
        time.end = 84
        states = { kill = "log(100)", drug = 0 }
        controls.dose = [0, 100]
        dynamics = { kill = "0.0084*max(drug - 10, 0) - 0.00099*kill", drug = "dose - 0.27*drug" }
        objective = { terminal = "kill", sense = "max" }
        [constraints]
        path = ["drug <= 50"]
        integral = ["drug <= 2100"]
        point = ["kill(21) >= log(200)", "kill(42) >= log(400)", "kill(63) >= log(800)"]
        """
    )
    solution = ec.solve(problem)

    def rates(t, y):
        return [0.0084 * max(y[1] - 10, 0) - 0.00099 * y[0], solution.control("dose")(t) - 0.27 * y[1], y[1]]

    days = np.linspace(0, 84, 85)
    kill, drug, exposure = solve_ivp(
        rates, (0, 84), [np.log(100), 0, 0], t_eval=days, rtol=1e-8, atol=1e-9, max_step=0.05
    ).y
    assert kill[-1] == pytest.approx(solution.objective, rel=1e-5)
    assert kill[-1] > 17.5
    assert drug.max() < 50.001 and exposure[-1] < 2100.02
    assert (kill[[21, 42, 63]] > np.log([200, 400, 800]) - 1e-4).all()


def test_a_lead_that_outgrows_the_mesh_does_not_end_the_search(monkeypatch):
    def outgrowing(task):
        astray = collocation.first_guess(task.setup, task.starts.all[-1])
        raise Unsolved(
            "too many intervals", "limit", finishing.estimate(task.setup, replace(astray, objective=1.0))
        )

    monkeypatch.setattr(solver, "strategies_for", lambda task: [outgrowing, strategies.from_simulation])
    problem = models.scalar("u - 1", "x^2 + (u - 1)^2", x=1)
    assert ec.solve(problem).objective == pytest.approx(math.tanh(2), rel=1e-6)


def test_a_negative_state_that_gains_nothing_is_not_spurious(monkeypatch):
    """y vanishes at once, and the polynomials overshoot. Only refining can mend that."""
    tables = {
        "time": {"end": 2},
        "states": {"x": 1, "y": 1},
        "controls": {"u": models.FREE},
        "dynamics": {"x": "u", "y": "-1000*y"},
        "objective": {"running": "x^2 + u^2"},
    }

    def guarded_after_the_first_mesh(task):
        first = collocation.first_solution(task.setup, task.starts.best)
        setup = replace(task.setup, nonnegative=lambda: task.nonnegative)
        assert first.solved.at_nodes.x[:, 1].min() < -0.01
        yield Lead(setup, solve_on(setup, first.solved, first.solved.mesh))

    monkeypatch.setattr(solver, "strategies_for", lambda task: [guarded_after_the_first_mesh])
    problem = models.from_text(models.toml(**tables))
    assert ec.solve(problem).objective == pytest.approx(math.tanh(2), rel=1e-6)


def test_the_fuel_of_a_control_of_either_sign():
    """Push, coast and brake: to cover 3 in a time of 4 takes a push of 1 each way."""
    problem = models.from_text(
        """
        time.end = 4
        states = { x = 0, v = 0 }
        controls.u = [-1, 1]
        dynamics = { x = "v", v = "u" }
        objective.running = "abs(u)"
        constraints.final = ["x == 3", "v == 0"]
        """
    )
    solution = ec.solve(problem)
    assert solution.objective == pytest.approx(2, rel=1e-6)
    assert [arc.kind for arc in solution.arcs["u"]] == ["upper", "interior", "lower"]
    assert [arc.end for arc in solution.arcs["u"]] == pytest.approx([1, 3, 4], abs=1e-6)


def test_a_control_whose_size_is_a_gain_is_not_split():
    """u = -1 is worth 2 + 1 at each time, and u = 2 is worth 4 - 2."""
    problem = models.scalar("u", "2*abs(u) - u", sense="max", u=[-1, 2])
    assert ec.solve(problem).objective == pytest.approx(6, rel=1e-6)


@pytest.mark.parametrize("route", ["split", "lifted"])
def test_two_controls_that_each_rest_on_a_corner(monkeypatch, route):
    """Each is at -1 while its weight 2 - t exceeds 1, which saves 1/4, and then on its corner at -1/2."""
    if route == "lifted":
        monkeypatch.setattr(solver, "split_form", lambda task: None)
    problem = models.from_text(
        """
        time.end = 2
        states.x = 0
        controls = { u = [-1, 1], v = [-1, 1] }
        dynamics.x = "u + v"
        objective.running = "abs(u + 0.5) + abs(v + 0.5) + x"
        """
    )
    assert ec.solve(problem).objective == pytest.approx(-2 - 2 * 0.25, rel=1e-6)


@pytest.mark.parametrize(("bounds", "fuel"), [([-1, 1], "abs(u)"), ([-1, 0], "max(-2*u, 0)/2")])
def test_a_corner_of_the_control_beside_one_that_the_state_rests_on(monkeypatch, bounds, fuel):
    """x falls to zero by t = 1 at full rate, and stays there: 1/2 for the state, and a tenth for the fuel."""
    forms, split_form = [], solver.split_form
    monkeypatch.setattr(solver, "split_form", lambda task: forms.append(split_form(task)) or forms[-1])
    problem = models.scalar("u", f"abs(x) + {fuel}/10", x=1, u=bounds, end=3)
    assert ec.solve(problem).objective == pytest.approx(0.6, rel=1e-6)
    assert forms[0].kept.sum() == 1
