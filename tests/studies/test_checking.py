from dataclasses import replace

import numpy as np
import pytest
from support import models

import epicontrol as ec
from epicontrol.numerics.piecewise import Piecewise
from epicontrol.studies import checking
from epicontrol.verify.pontryagin import Measure


@pytest.mark.parametrize("seed", range(12))
def test_the_methods_agree_on_random_compartment_models(seed):
    assert ec.check(models.from_text(models.toml(**models.random_compartments(seed)))).agree


@pytest.mark.parametrize(
    ("part", "difference", "condition"),
    [
        ("_controls", "controls", "minimum"),
        ("_costates", "costates", "adjoint"),
        ("_states", "states", "adjoint"),
    ],
)
def test_a_perturbed_solution_disagrees(part, difference, condition):
    problem = models.from_text(models.SIR)
    solution = ec.solve(problem)
    curve = getattr(solution, part)
    factors = 1 - 0.02 * (1 + np.arange(curve.coefficients.shape[2]))
    found = ec.check(
        problem, solution=replace(solution, **{part: Piecewise(curve.breaks, curve.coefficients * factors)})
    )
    assert (found.agree, found.passed) == (False, False)
    assert not found.differences[difference].passed
    assert not found.conditions[condition].passed


@pytest.mark.parametrize(
    "problem", [models.capped(), models.mixed(), models.tracking(), models.minimum_time(), ec.load("hiv_cap")]
)
def test_no_sweep_is_not_a_disagreement(problem):
    found = ec.check(problem)
    assert (found.agree, found.passed, found.indirect.status) == (None, True, "not_applicable")
    assert "could not be run" in found.summary
    assert {"adjoint", "transversality", "minimum"} <= set(found.conditions)


@pytest.mark.parametrize(
    "problem", [models.budgeted(), models.transfer(), models.investment(), ec.load("hiv_budget")]
)
def test_budgets_final_constraints_and_switches_are_cross_checked(problem):
    assert ec.check(problem).agree


def test_the_conditions_need_the_multipliers():
    solution = ec.solve(models.budgeted())
    unpriced = replace(
        solution, _multipliers=replace(solution._multipliers, integral=0 * solution._multipliers.integral)
    )
    assert not ec.check(solution.problem, solution=unpriced).conditions["minimum"].passed


def test_check_believes_nothing_that_a_solution_says_of_itself():
    problem = models.capped()
    good = ec.solve(problem)
    with pytest.raises(ec.SolveError) as coarse:
        ec.solve(problem, mesh=2, degree=3, refine=False)
    rough = replace(coarse.value.best, status="optimal", error_estimate=1e-9)
    for solution in (replace(good, objective=good.objective / 2), rough):
        found = ec.check(problem, solution=solution)
        assert not found.passed
        assert not found.conditions["certificate"].passed
        assert found.summary.startswith("The solution is not verified")


def test_check_refuses_a_constant_outside_its_range():
    def reaching(most):
        return models.scalar("p + u", "(x - 1)^2", u=[0, 0], end=1, parameters={"p": {"min": 0, "max": most}})

    problem = reaching(1)
    found = ec.check(problem, solution=replace(ec.solve(reaching(5)), problem=problem))
    assert "p = 1.5 is not a value that the problem allows" in found.summary


def test_curves_that_differ_under_one_cost_are_solved_more_sharply(monkeypatch):
    asked = []

    def blunt(problem, method, tol, **options):
        """The first direct result has the right cost, and states that are a thousandth off."""
        asked.append((method, tol))
        found = ec.solve(problem, method, tol, **options)
        states = Piecewise(found._states.breaks, 1.001 * found._states.coefficients)
        return replace(found, _states=states) if len(asked) == 1 else found

    monkeypatch.setattr(checking, "solve", blunt)
    found = ec.check(models.from_text(models.SIR))
    assert found.agree
    assert asked == [("direct", 1e-6), ("indirect", 1e-6), ("direct", pytest.approx(1e-8))]
    assert found.differences["states"].tolerance == pytest.approx(1e-4)


def test_a_difference_in_the_states_alone_decides_nothing():
    found = ec.check(models.from_text(models.SIR))
    apart = replace(found, differences=found.differences | {"states": Measure(5e-3, 1e-4)})
    assert apart.agree is None
    assert "states differ by 5e-03" in apart.summary
    assert replace(apart, differences=apart.differences | {"controls": Measure(1, 1e-3)}).agree is False
