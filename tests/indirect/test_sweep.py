import math

import numpy as np
import pytest
from scipy.integrate import quad
from support import models
from support.papers import OPTIMA, assert_matches

import epicontrol as ec


@pytest.mark.parametrize("name", OPTIMA)
def test_papers(name):
    assert_matches(ec.solve(ec.load(name), "indirect"), name)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        pytest.param(models.regulator(20), 1, id="the plain sweep diverges here"),
        pytest.param(models.investment(), math.exp(2), id="bang-bang"),
        pytest.param(models.budgeted(), 0.25, id="budget"),
        pytest.param(models.transfer(), 2.25, id="final constraint"),
        pytest.param(models.scalar("1e5*(u - x)", "x + u^2/2"), -(2 - 1.5e-5) / 2, id="stiff"),
        pytest.param(
            models.scalar("u", "exp(u) - x", terminal="-x"),
            quad(lambda s: s - s * math.log(s), 1, 3)[0],
            id="not quadratic",
        ),
    ],
)
def test_closed_forms(problem, exact):
    assert ec.solve(problem, "indirect").objective == pytest.approx(exact, rel=1e-6)


def test_a_lockdown_under_a_budget():
    rates = {"S": "-0.6*(1 - u)*S*I", "I": "0.6*(1 - u)*S*I - I/3"}
    tables = {
        "time": {"end": 60},
        "states": {"S": 0.98, "I": 0.02},
        "controls": {"u": [0, 0.4]},
        "dynamics": rates,
    }
    problem = models.from_text(
        models.toml(**tables, objective={"terminal": "-S"}, constraints={"integral": ["u <= 5"]})
    )
    direct, indirect = (ec.solve(problem, method) for method in ("direct", "indirect"))
    assert indirect.objective == pytest.approx(direct.objective, rel=1e-6)


def test_coupled_controls():
    tables = {
        "time": {"end": 1},
        "states": {"x": 0},
        "controls": {"u": [-9, 9], "v": [-9, 9]},
        "dynamics": {"x": "u"},
    }
    problem = models.from_text(models.toml(**tables, objective={"running": "x + u^2 + u*v + v^2"}))
    solution, t = ec.solve(problem, "indirect"), np.linspace(0, 1, 11)
    assert solution.control("u")(t) == pytest.approx(-2 * (1 - t) / 3, abs=1e-5)
    assert solution.control("v")(t) == pytest.approx((1 - t) / 3, abs=1e-5)


@pytest.mark.parametrize(
    ("problem", "words"), [(models.capped(), "path constraint"), (models.minimum_time(), "time.end")]
)
def test_it_says_where_it_does_not_apply(problem, words):
    with pytest.raises(ec.SolveError, match=words) as caught:
        ec.solve(problem, "indirect")
    assert caught.value.status == "not_applicable"


def test_a_singular_arc_is_never_passed_off_as_converged():
    with pytest.raises(ec.SolveError):
        ec.solve(models.tracking(), "indirect", time_limit=5)


def test_a_weight_so_small_that_the_control_switches_abruptly():
    """In real units, the weight on u² is nothing beside the cost that is linear in u."""
    text = models.SIR.replace("990", "9.9e7").replace("I = 10", "I = 1e6")
    problem = models.from_text(text.replace("A1*I + 20*B*u1^2/2", "I + 0.3*u1*S + 3*u1^2"))
    solution = ec.solve(problem, "indirect")
    assert solution.objective == pytest.approx(ec.solve(problem).objective, rel=2e-6)
    assert solution.statistics["intervals"] < 40


def test_two_like_controls_whose_minimum_jumps():
    """While c = 2 - t exceeds 1, one control does all the work, at 1/2. Then they share it, at c/(1 + c)."""
    problem = models.from_text(
        """
        time.end = 2
        states.x = 0
        controls = { u = [0, 1], v = [0, 1] }
        dynamics.x = "(2 - t)*(1 - u)*(1 - v)"
        objective = { running = "(u^2 + v^2)/2", terminal = "x" }
        """
    )
    assert ec.solve(problem, "indirect").objective == pytest.approx(1.5 - math.log(2), rel=1e-6)
