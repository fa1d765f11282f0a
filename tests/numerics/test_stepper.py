import casadi as ca
import numpy as np
import pytest

from epicontrol.numerics import integrator
from epicontrol.numerics.functions import Pointwise
from epicontrol.numerics.integrator import EXPLICIT, Flow, IntegrationError
from epicontrol.numerics.piecewise import Piecewise, times_at
from epicontrol.numerics.stepper import Stepper

FRACTIONS = np.linspace(0, 1, 7)


def one_step(length, fraction):
    """The error at a `fraction` of one step of y' = -2 t y², from t = 1, whose solution is 1/(1 + t²)."""
    place, y, unused, width = (ca.SX.sym(name) for name in "pyuw")
    rate = ca.Function("rate", [place, y, unused, width], [-2 * (1 + width * place) * y**2])
    one, pieces = np.ones(1), np.array([[length]])
    found = Stepper(rate).run(one / 2, one, one, pieces, [fraction, 1], 1, 1, 1)
    return abs(found[0, 0] - 1 / (1 + (1 + fraction * length) ** 2))


@pytest.mark.parametrize(("fraction", "order"), [(1.0, 6), (0.3, 5)])
def test_the_local_error_has_its_order(fraction, order):
    assert np.log2(one_step(0.08, fraction) / one_step(0.04, fraction)) > order - 0.3


@pytest.mark.parametrize("most_stepped", [50, 0], ids=["stepper", "CasADi's own"])
@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-11])
def test_a_driven_flow_keeps_to_its_tolerance(monkeypatch, most_stepped, backward, tolerance):
    """y' = (s(t) + cos t) y, where s is t and then jumps to -1."""
    monkeypatch.setattr(integrator, "_MOST_STEPPED", most_stepped)
    breaks = np.array([0.0, 1.5, 4.0])
    signal = Piecewise.through(breaks, np.array([0.0, 1.0]), np.array([[[0.0], [1.5]], [[-1.0], [-1.0]]]))
    t = times_at(breaks, FRACTIONS)
    exact = np.exp(np.sin(t) + np.minimum(t, 1.5) ** 2 / 2 - np.maximum(t - 1.5, 0))
    flow, start = Flow(lambda t, y, s, _: (s + ca.cos(t)) * y, 1, 1, 0), exact[-1, -1:] if backward else [1.0]
    scale = np.array([0.1])
    found = flow.run(np.array(start), signal, np.zeros(0), FRACTIONS, scale, tolerance, EXPLICIT, backward)
    assert found[..., 0] == pytest.approx(exact, rel=30 * tolerance)


@pytest.mark.parametrize(
    "rate",
    [lambda y: y**2, lambda y: ca.sqrt(y - 2), lambda y: -1e7 * y],
    ids=["blows up", "is NaN", "is stiff"],
)
def test_what_cannot_be_followed_is_an_error(rate):
    flow, signal = Flow(lambda t, y, s, _: rate(y), 1, 1, 0), Piecewise.constant(np.array([0.0, 2.0]), [0.0])
    with pytest.raises(IntegrationError):
        flow.run(np.ones(1), signal, np.zeros(0), FRACTIONS, np.ones(1), 1e-8, EXPLICIT)


def test_results_stay_the_same_when_a_count_gets_a_batch_of_its_own():
    x, p = ca.SX.sym("x", 40), ca.SX.sym("p")
    function, points = Pointwise([x, p], [p * ca.sin(x)]), np.arange(200.0).reshape(5, 40)
    results = [function.single(points, float(factor)) for factor in range(30)]
    assert np.array(results) == pytest.approx(np.arange(30)[:, None, None] * np.sin(points))


def test_the_multistep_method_starts_afresh_at_each_break():
    """y' = 1e4 (s - y), where s jumps between 0 and 1."""
    signal = Piecewise(np.array([0.0, 0.1, 3.0, 3.5, 9.0]), np.array([1.0, 0.0, 1.0, 0.0])[:, None, None])
    flow, one = Flow(lambda t, y, s, _: 1e4 * (s - y), 1, 1, 0), np.ones(1)
    found = flow.run(0 * one, signal, np.zeros(0), FRACTIONS, one, 1e-11, integrator.MULTISTEP)
    assert found[:, -1, 0] == pytest.approx([1, 0, 1, 0], abs=1e-9)
