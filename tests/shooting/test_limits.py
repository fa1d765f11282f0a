"""Shooting under a limit on the controls, with a cap on the states or a pulse in the cost."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from support import models

import epicontrol as ec
from epicontrol.model.problem import formulation_of
from epicontrol.shooting.admissible import Admissible
from epicontrol.shooting.stiffness import nearest


def towns(cap):
    """Three epidemics that share a supply of vaccine."""
    model = ec.Model("towns", end=80)
    S, I = model.states(S=np.full(3, 0.998), I=np.full(3, 0.002))
    u = model.control("u", 0, 0.02, size=3)
    incidence = np.array([0.3, 0.36, 0.42]) * S * I
    model.dynamics(S=-incidence - u * S, I=incidence - 0.2 * I)
    model.minimize(ca.sum1(I) + 20 * ca.sumsqr(u))
    model.subject_to(path=ca.sum1(u) <= 0.012)
    model.subject_to(path=ca.sum1(I) <= cap)
    return model.build()


def test_the_nearest_point_under_a_stiff_direction():
    problem = formulation_of(models.scalar("u", "u^2", u=[0, 1]))
    admissible = Admissible(problem, np.linspace(0, 2, 4), np.zeros(0, bool))
    target, weights = np.array([-0.3, 0.2, 0.5, 0.9, 1.4, 0.1]), np.arange(1.0, 7.0)
    factor, anchor = np.array([[10.0, 20, 5, 10, 30, 10], [0, 3, -3, 0, 1, 0]]), np.full(6, 0.3)

    def distance(x):
        return weights @ (x - target) ** 2 + ((factor @ (x - anchor)) ** 2).sum()

    best = minimize(distance, anchor, bounds=[(0, 1)] * 6, method="SLSQP", tol=1e-12)
    assert nearest(admissible, target, weights, factor, anchor).unknowns == pytest.approx(best.x, abs=1e-2)


def test_a_cap_that_the_supply_can_only_just_keep():
    problem = towns(cap=0.2033)
    solution = ec.solve(problem, route="shooting")
    assert all(constraint.active for constraint in solution.constraints)
    assert solution.objective == pytest.approx(ec.solve(problem, route="collocation").objective, rel=2e-6)
    assert solution.statistics["gradients"] < 1000


def test_a_pulse_in_the_cost_beside_the_start_of_a_limit():
    """u = min(t, limit), whatever the weight. The pulse cuts the interval in which the multiplier sets in."""
    limit, weight = 0.9, "(1 + 9*exp(-((t - 0.9)/0.1)^2))"
    problem = models.scalar("u", f"{weight}*(u - t)^2", u=[0, 5], constraints={"path": [f"u <= {limit}"]})
    exact = quad(lambda t: (1 + 9 * np.exp(-(((t - 0.9) / 0.1) ** 2))) * (limit - t) ** 2, limit, 2)[0]
    assert ec.solve(problem, route="shooting").objective == pytest.approx(exact, rel=1e-6)
