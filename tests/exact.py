"""Small systems whose answer is known exactly, in disguises that fool rules made of norms.

Every number is a fraction that float64 holds exactly, so the problem that is solved is the one that was built.
"""

import math
import random
from fractions import Fraction

import numpy as np

import gpuproj

INF = math.inf


class System:
    """Rows `[entries, lower, upper]` and bounds `[low, high]`, with a `point` that meets them unless it is `None`."""

    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        self.point = [Fraction(draw.randint(-5, 5)) for _ in range(draw.randint(1, 5))]
        self.bounds, self.rows = [self._around(value, draw.random() < 0.6) for value in self.point], []
        for _ in range(draw.randint(1, 5)):
            self._add([draw.choice([0, draw.randint(-4, 4)]) for _ in self.point])
        for part, chance in ((self._big_m, 0.35), (self._chain, 0.25), (self._timestamps, 0.15)):
            if draw.random() < chance:
                part()
        self.has_solution = draw.random() < 0.6
        if not self.has_solution:
            self._contradict()
        for disguise in (self._shift, self._scale_columns, self._scale_rows):
            if draw.random() < 0.5:
                disguise()
        draw.shuffle(self.rows)

    def _around(self, value, may_be_open=True):
        low, high = (value + sign * self.random.choice([0, 0, 1, 3]) for sign in (-1, 1))
        return self.random.choice([[low, high], [low, INF], [-INF, high], *[[-INF, INF]] * 3 * may_be_open])

    def _add(self, entries, room=None):
        entries = [Fraction(entry) for entry in entries]
        value = sum(a * x for a, x in zip(entries, self.point, strict=True))
        self.rows.append([entries, *(self._around(value, False) if room is None else (value - room, value + room))])

    def _variable(self, value, bounds=(-INF, INF)):
        self.point.append(Fraction(value))
        self.bounds.append(list(bounds))
        for entries, *_ in self.rows:
            entries.append(Fraction(0))
        return len(self.point) - 1

    def _row(self, entries):
        return [entries.get(j, 0) for j in range(len(self.point))]

    def _big_m(self):
        other, value = self.random.randrange(len(self.point)), self.random.choice([0, 0, 1])
        switch = self._variable(value, self.random.choice([(value, value), (0, 1), (0, INF)]))
        self._add(self._row({other: 1, switch: -(10 ** self.random.randint(3, 9))}))

    def _chain(self):
        factor = self.random.choice([2, 3, 10, Fraction(3, 2)])
        last = self._variable(1, (1, 1))
        for _ in range(self.random.randint(2, min(30, int(14 / math.log10(factor))))):
            new = self._variable(factor * self.point[last], self.random.choice([(-INF, INF), (0, INF)]))
            self._add(self._row({last: factor, new: -1}), room=0)
            last = new

    def _timestamps(self):
        start, gap = 17 * 10 ** self.random.choice([5, 8, 11]), self.random.choice([1, 60, 3600])
        rate = self.random.randint(-100, 100)
        slope, intercept = self._variable(rate), self._variable(-rate * start)
        for k in range(3):
            self._add(self._row({slope: start + k * gap, intercept: 1}), room=self.random.choice([0, 1]))

    def _contradict(self):
        """A sum of some rows and bounds, which one more row asks to exceed its most."""
        total, most = [Fraction(0)] * len(self.point), 0
        units = [[self._row({j: 1}), *bounds] for j, bounds in enumerate(self.bounds)]
        for entries, lower, upper in self.rows + units:
            factor = self.random.choice([0, 0, 1, 2, -1])
            if factor and abs(side := upper if factor > 0 else lower) < INF:
                total, most = [t + factor * a for t, a in zip(total, entries, strict=True)], most + factor * side
        self.rows.append([total, most + self.random.choice([1, 2, 100]), INF])

    def _shift(self):
        for j in range(len(self.point)):
            shift = self.random.choice([0, 1, -1]) * 10 ** self.random.randint(0, 9)
            self.point[j] += shift
            self.bounds[j] = [side + shift for side in self.bounds[j]]
            for row in self.rows:
                row[1:] = [side + row[0][j] * shift for side in row[1:]]

    def _factor(self):
        """From 1e-9 to 1e9. A power of two changes no digit."""
        return Fraction(2) ** self.random.randint(-30, 30)

    def _scale_columns(self):
        for j in range(len(self.point)):
            factor = self._factor()
            self.point[j] /= factor
            self.bounds[j] = [side / factor for side in self.bounds[j]]
            for entries, *_ in self.rows:
                entries[j] *= factor

    def _scale_rows(self):
        for row in self.rows:
            factor = self._factor()
            row[:] = [[factor * entry for entry in row[0]], factor * row[1], factor * row[2]]

    def is_exact(self):
        """Whether float64 holds every number, and no side is so large that it would mean none."""
        sides = [side for row in self.rows for side in row[1:]] + [side for pair in self.bounds for side in pair]
        numbers = sides + [entry for row in self.rows for entry in row[0]]
        return all(float(number) == number for number in numbers) and not any(1e20 <= abs(s) < INF for s in sides)

    def problem(self, form=np.asarray):
        A, lower, upper = (np.array(column, float) for column in zip(*self.rows, strict=True))
        return gpuproj.Problem(form(A), upper, lower=lower, bounds=tuple(np.array(self.bounds, float).T))

    def violation(self, x):
        """By the manual's rule, with no rounding in A @ x."""
        x, worst = [Fraction(float(value)) for value in x], 0
        assert all(low <= value <= high for value, (low, high) in zip(x, self.bounds, strict=True))
        for entries, lower, upper in self.rows:
            value = sum(a * v for a, v in zip(entries, x, strict=True))
            if (side := min(max(value, lower), upper)) != value:
                least = min((abs(a) for a in entries if a), default=0)
                worst = max(worst, abs(value - side) / max(abs(side), min(math.hypot(*entries), 100 * max(1, least))))
        return worst


def systems(seeds):
    """One for each seed."""
    for seed in seeds:
        yield seed, next(system for k in range(1000) if (system := System(1000 * seed + k)).is_exact())
