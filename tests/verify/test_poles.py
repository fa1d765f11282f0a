"""A pole that is so narrow that an integrator steps over it."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exprel
from support.models import scalar

import epicontrol as ec
from epicontrol.dynamics.poles import PoleError, refuse_poles
from epicontrol.model.problem import formulation_of
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.solution.solution import candidate_of
from epicontrol.verify.certify import certify


@pytest.mark.parametrize("guard", [1e-11, 1e-30])
def test_a_false_solution_beyond_a_pole_is_not_certified(guard):
    """x stops at zero. Without the guard it falls on, and that optimum solves the guarded equations too."""
    unguarded = candidate_of(ec.solve(scalar("u - 1", "u^2 + x", x=1, u=[0, 1], end=3)))
    guarded = formulation_of(scalar(f"u - x/(x + {guard})", "u^2 + x", x=1, u=[0, 1], end=3))
    assert "at t = 1 the states pass through a pole" in certify(guarded, unguarded, 1e-6).failure


def test_a_simulation_names_the_pole():
    with pytest.raises(ec.SolveError, match=r"at t = 1 the states pass through a pole"):
        ec.simulate(scalar("u - x/(x + 1e-12)", "x", x=1, u=[0, 1], end=3))


def test_a_removable_singularity_is_no_pole():
    """x = 1 - t passes zero, where (exp(x) - 1)/x is 1."""
    problem = scalar("u - 1", "(exp(x) - 1)/x + 100*u", x=1, u=[0, 1], end=2.7)
    exact = quad(exprel, -1.7, 1)[0]
    assert ec.simulate(problem).objective == pytest.approx(exact, rel=1e-8)
    assert ec.solve(problem).objective == pytest.approx(exact, rel=1e-6)


def test_a_denominator_that_dies_away_may_be_noisy():
    equations = formulation_of(scalar("-x", "1/(x + 1e-30)", x=1, u=[0, 1]))
    control, fractions = Piecewise.constant(np.array([0.0, 2.0]), np.zeros(1)), np.linspace(0, 1, 3)

    def along(*x):
        refuse_poles(equations.equations, equations.numbers, control, fractions, np.reshape(x, (1, 3, 1)))

    along(1, 1e-12, -1e-12)
    with pytest.raises(PoleError):
        along(1, 1e-12, -1e-3)


@pytest.mark.parametrize("action", [ec.simulate, ec.solve])
def test_a_pole_in_a_model_with_a_delay(action):
    with pytest.raises(ec.SolveError, match="pole"):
        action(scalar("u(t - 0.5) - x/(x + 1e-14)", "u^2 + x", x=1, u=[0, 1], end=2.7))


def test_a_denominator_may_jump_across_zero():
    problem = scalar("u + 1/ifelse(t < 1, -1, 2)", "u^2 + x", end=2)
    assert ec.simulate(problem).objective == pytest.approx(-1 / 2 - 3 / 4, rel=1e-8)


@pytest.mark.parametrize("outflow", ["x^2/(x^2 + 1e-12)", "x^2/(x^2 + 1e-24)", "abs(x)/(abs(x) + 1e-12)"])
def test_a_false_solution_beyond_a_zero_that_stops_the_state_is_not_certified(outflow):
    """The outflow ends at x = 0, and the cost is 1/2. Stepping over that would give -3/2."""
    unguarded = candidate_of(ec.solve(scalar("u - 1", "u^2 + x", x=1, u=[0, 1], end=3)))
    guarded = formulation_of(scalar(f"u - {outflow}", "u^2 + x", x=1, u=[0, 1], end=3))
    assert certify(guarded, unguarded, 1e-6).failure


def test_a_state_may_pass_zero_at_rest():
    """x = (1 - t)³ has no speed as it passes zero, but x itself is not what stops it."""
    problem = scalar("u - 3*(1 - t)^2", "x", x=1, u=[0, 1], end=3)
    assert ec.simulate(problem).objective == pytest.approx(-15 / 4, rel=1e-8)
