"""Piecewise polynomials: how every method holds states, controls and costates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from epicontrol.numerics.functions import Array, distinct

# A share of the horizon that changes no integral, yet is some hundred times the rounding error of a time.
INSTANT = 1e-13
_GAP_ORDER = 4  # an interval's gap falls like this power of its width, with kinks and without taken together


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Legendre `coefficients` of shape (intervals, degree + 1, components) between `breaks`.

    A place within an interval is a fraction in [0, 1]. At a break the later interval counts.
    """

    breaks: Array
    coefficients: Array

    @classmethod
    def through(cls, breaks: Array, fractions: Array, values: Array) -> Piecewise:
        """Interpolate `values` (intervals, points, components), given at `fractions` of each interval."""
        return cls(breaks, _fitting(tuple(fractions.tolist())) @ values)

    @classmethod
    def constant(cls, breaks: Array, values: Array) -> Piecewise:
        return cls(breaks, np.atleast_2d(values)[None].repeat(len(breaks) - 1, axis=0))

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @cached_property
    def widths(self) -> Array:
        return self.breaks[1:] - self.breaks[:-1]

    @property
    def final_value(self) -> Array:
        """The value at the last break. Each Legendre polynomial is 1 at its right end."""
        return np.asarray(self.coefficients[-1].sum(axis=0))

    def __call__(self, times: Array) -> Array:
        """Values of shape (*times.shape, components)."""
        if not self.coefficients.size:  # as the multipliers where there is no constraint
            return np.zeros((*np.shape(times), 0))
        flat = np.ravel(times)
        index = self.breaks[1:-1].searchsorted(flat, side="right")
        local = 2 * (flat - self.breaks[index]) / self.widths[index] - 1
        values = (_legendre(local, self.degree)[:, None, :] @ self.coefficients[index])[:, 0]
        return values.reshape(*np.shape(times), self.coefficients.shape[2])

    def at(self, fractions: Array) -> Array:
        """Values of shape (intervals, fractions, components)."""
        return _basis(tuple(fractions.tolist()), self.degree, 0) @ self.coefficients

    def slope_at(self, fractions: Array) -> Array:
        return _basis(tuple(fractions), self.degree, 1) @ self.coefficients / self.widths[:, None, None]

    def on(self, breaks: Array) -> Piecewise:
        """The same function on finer `breaks`, which include the present ones."""
        if len(breaks) == len(self.breaks):
            return self
        fractions = gauss(self.degree + 1)[0]
        return Piecewise.through(breaks, fractions, self(times_at(breaks, fractions)))

    def between(self, first: int, last: int) -> Piecewise:
        """The part from break number `first` to break number `last`."""
        if first == 0 and last == len(self.coefficients):
            return self
        return Piecewise(self.breaks[first : last + 1], self.coefficients[first:last])

    def powers(self) -> Array:
        """Coefficients of 1, s, s^2, ... for s in [-1, 1] on each interval."""
        return _to_powers(self.degree) @ self.coefficients


def _legendre(places: Array, degree: int) -> Array:
    """As `legendre.legvander`, in a quarter of the time."""
    powers = places[:, None].repeat(degree + 1, axis=1)
    powers[:, 0] = 1.0
    return np.asarray(np.multiply.accumulate(powers, axis=1).dot(_to_powers(degree)))


def times_at(breaks: Array, fractions: Array) -> Array:
    """Times of shape (intervals, fractions)."""
    return breaks[:-1, None] + (breaks[1:] - breaks[:-1])[:, None] * fractions


def times_inside(breaks: Array, fractions: Array) -> Array:
    """As `times_at`, but an instant inside each interval, to read a jump at a break from that side."""
    inset = insets(breaks)[:, None]
    return np.minimum(
        np.maximum(times_at(breaks, fractions), breaks[:-1, None] + inset), breaks[1:, None] - inset
    )


def insets(breaks: Array) -> Array:
    """For each interval, how far inside it an evaluation at one of its ends takes place."""
    return np.minimum(INSTANT * breaks[-1], (breaks[1:] - breaks[:-1]) / 4)


def equidistributed(breaks: Array, pieces: Array, anchors: Array) -> Array:
    """New breaks through `anchors`, as if each old interval were cut into a fractional number of `pieces`."""
    progress = np.concatenate([[0.0], np.cumsum(pieces)])
    marks = np.interp(anchors, breaks, progress)
    counts = np.maximum(np.ceil(np.diff(marks) - 0.1), 1).astype(int)
    inner = np.concatenate([a + (b - a) * np.arange(1, n) / n for a, b, n in zip(marks, marks[1:], counts)])
    return distinct(anchors, np.interp(inner, progress, breaks))


def cut_evenly(breaks: Array, pieces: Array) -> Array:
    """`breaks` with each interval cut into a whole number of equal `pieces`."""
    interval = np.repeat(np.arange(len(pieces)), pieces)
    number = np.arange(len(interval)) - (np.cumsum(pieces) - pieces)[interval]
    return np.append(breaks[interval] + np.diff(breaks)[interval] * number / pieces[interval], breaks[-1])


def pieces_for_gaps(gaps: Array, allowed: float) -> Array:
    """The pieces to cut each interval into, so that their `gaps` in the minimum condition sum to `allowed`.

    Equal gaps in all the new intervals take the fewest of them.
    """
    shares = gaps ** (1 / (_GAP_ORDER + 1))
    return np.asarray(shares * (shares.sum() / allowed) ** (1 / _GAP_ORDER))


def distance_to(marks: Array, times: Array) -> Array:
    """How far each of `times` is from the nearest of the sorted `marks`. Infinite if there are none."""
    padded = np.concatenate([[-np.inf], marks, [np.inf]])
    after = np.searchsorted(marks, times) + 1
    return np.asarray(np.minimum(times - padded[after - 1], padded[after] - times))


def with_anchors(breaks: Array, anchors: Array) -> Array:
    """`breaks` and `anchors`, without the inner breaks that would leave a sliver beside an anchor."""
    if not len(anchors):
        return breaks
    inner, room = breaks[1:-1], np.minimum(np.diff(breaks)[1:], np.diff(breaks)[:-1])
    clear = distance_to(np.sort(anchors), inner) > 0.01 * room
    return distinct(breaks[[0, -1]], inner[clear], anchors)


def flat(values: Array) -> Array:
    """(intervals, points, components) as (intervals * points, components)."""
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])


def bernstein(fractions: Array, degree: int) -> Array:
    """Bernstein's basis: shape (fractions, degree + 1). Bounds on its coefficients hold everywhere."""
    s, powers = np.clip(fractions, 0.0, 1.0)[:, None], np.arange(degree + 1)  # so that none is negative
    return np.asarray(s**powers * (1 - s) ** (degree - powers) * [math.comb(degree, k) for k in powers])


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def lobatto(count: int) -> tuple[Array, Array]:
    """Gauss-Lobatto points and weights on [0, 1], both ends included."""
    highest = legendre.Legendre.basis(count - 1)
    points = np.concatenate([[-1.0], highest.deriv().roots().real, [1.0]])
    return (points + 1) / 2, 1 / (count * (count - 1) * highest(points) ** 2)


@cache
def radau(count: int) -> tuple[Array, Array]:
    """Legendre-Gauss-Radau points and weights on (0, 1], the right end included."""
    below = legendre.Legendre.basis(count - 1)
    points = (legendre.Legendre.basis(count) - below).roots().real
    points[-1] = 1.0
    return (points + 1) / 2, (1 + points) / (2 * (count * below(points)) ** 2)


@cache
def interpolation(known: tuple[float, ...], wanted: tuple[float, ...], derivative: int = 0) -> Array:
    """The matrix from a polynomial's values at `known` to its values, or a derivative, at `wanted`.

    `derivative=-1` gives the integral from 0.
    """
    return _basis(wanted, len(known) - 1, derivative) @ _fitting(known)


@cache
def _basis(fractions: tuple[float, ...], degree: int, derivative: int) -> Array:
    polynomials: Array = np.eye(degree + 1)
    if derivative > 0:
        polynomials = legendre.legder(polynomials, derivative, scl=2)
    elif derivative < 0:
        polynomials = legendre.legint(polynomials, lbnd=-1, scl=0.5)
    return legendre.legvander(2 * np.array(fractions) - 1, len(polynomials) - 1) @ polynomials


@cache
def _fitting(fractions: tuple[float, ...]) -> Array:
    return np.linalg.inv(_basis(fractions, len(fractions) - 1, 0))


@cache
def _to_powers(degree: int) -> Array:
    columns = [legendre.leg2poly(row) for row in np.eye(degree + 1)]
    return np.array([np.pad(values, (0, degree + 1 - len(values))) for values in columns]).T
