"""Maximising the likelihood from many starts at once, for one problem or for many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._runtime.types import Array
from .objective import Objective, Values
from .parameters import Space
from .starts import Starts, local_peaks

_MOST_STEPS, _PATIENCE = 200, 20
_FLAT = 1e-2  # information below which a coordinate is uncertain by more than ten


class Peaks(NamedTuple):
    """Each row is where one climb stands."""

    owners: Array  # its problem
    x: Array
    llf: Array
    information: Array
    converged: Array

    def take(self, index: Array) -> Peaks:
        return Peaks(*(part[index] for part in self))

    def joined(self, other: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(self, other, strict=True)))

    def best(self) -> Peaks:
        """For each problem. Among equals the earliest wins, which is the user's own start."""
        top = np.full(self.owners.max() + 1, -np.inf)
        np.maximum.at(top, self.owners, self.llf)
        order = np.lexsort((~self.converged, self.llf < top[self.owners] - 1e-4, self.owners))
        return self.take(order[np.diff(self.owners[order], prepend=-1) > 0])


def determined(information: Array, inside: Array, variances: Array) -> Array:
    """Those coordinates of each set that are inside their limits, less one for each flat way."""
    inside = inside.copy()
    while True:
        masked = (
            information * inside[:, None] * inside[:, :, None]
            + np.eye(inside.shape[1]) * ~inside[:, None]
        )
        values, vectors = np.linalg.eigh(masked)
        if not len(flat := np.flatnonzero(values[:, 0] <= _FLAT)):
            return inside
        inside[flat, np.abs(vectors[flat, :, 0] / (1 + variances)).argmax(axis=1)] = False


def _secant(H: Array, step: Array, fall: Array) -> Array:
    """The BFGS update, damped as Powell does, for steps over which the gradient fell."""
    pushed = (H @ step[:, :, None])[:, :, 0]
    expected = (pushed * step).sum(axis=1, keepdims=True) + 1e-300
    found = (fall * step).sum(axis=1, keepdims=True)
    share = np.where(found > 0.2 * expected, 1, 0.8 * expected / (expected - found))
    fall = share * fall + (1 - share) * pushed
    found = (fall * step).sum(axis=1, keepdims=True) + 1e-300
    return (
        H
        + (fall / found)[:, :, None] * fall[:, None]
        - (pushed / expected)[:, :, None] * pushed[:, None]
    )


@dataclass(frozen=True)
class Search:
    objective: Objective
    space: Space
    sizes: Array  # the residual variance of each problem
    informant: Callable[[], Objective] | None = None  # on fewer rows, to find the information
    report: Callable[[Array, float], None] | None = None  # told the parameters as they improve
    tolerance: float = 0.0  # the gain at which a climb ends, if that need not be negligible
    stride: float = 2.0  # the longest step of a coordinate that does not move linearly

    def offsets(self, owners: Array) -> Array:
        return self.space.offsets(self.sizes[owners])

    def evaluate(self, x: Array, owners: Array, gradient: bool = False) -> Values:
        space, offsets = self.space, self.offsets(owners)
        trials = self.objective.trials(space.values(x, offsets), owners)
        found = self.objective.likelihoods(trials, space.free if gradient else None)
        if not gradient:
            return found
        along = space.slopes(x, offsets) @ found.gradient[:, :, None]
        return found._replace(gradient=along[:, :, 0])

    def steps(self, x: Array, owners: Array, size: float) -> Array:
        """For differences: inward from a limit, and longer where a variance is nearly zero or
        the step brings other fitted exponentials."""
        offsets = self.offsets(owners)
        steps = size * (1 + 100 * offsets * np.exp(-x * self.space.variances))
        steps = np.where(self.space.shapes, 1e-3, steps)
        return np.where(x + steps > self.space.limits(offsets)[1], -steps, steps)

    def information(self, x: Array, owners: Array) -> Array:
        count, steps = x.shape[1], self.steps(x, owners, 1e-6)
        moved = x[:, None] + np.eye(count + 1, count, -1) * steps[:, None]
        offsets = np.repeat(self.offsets(owners), count + 1, axis=0)
        values = self.space.values(moved.reshape(-1, count), offsets).reshape(len(x), count + 1, -1)
        informant = self.informant() if self.informant else self.objective
        share = informant.problem.points.n / self.objective.problem.points.n
        return informant.information(values, owners, steps) / share

    def _propose(
        self, x: Array, g: Array, H: Array, damping: Array, limits: Sequence[Array], linear: Array
    ) -> tuple[Array, Array]:
        """The next points, and the gain that each promises.

        In a `linear` climb a variance moves as itself, in which scoring is nearly exact and zero
        is within reach. In the others it moves as its logarithm, which follows a ridge better.
        """
        variances, eye = self.space.variances & linear[:, None], np.eye(x.shape[1])
        low, high = (limit - x for limit in limits)
        low = np.where(variances, np.expm1(low), np.maximum(low, -self.stride))
        high = np.where(variances, high, np.minimum(high, self.stride))
        diagonal = np.einsum("sii->si", H)
        ridge = np.where(variances, 1e-9 * np.abs(g) + 1e-30, np.abs(g) / (4 * self.stride) + 1e-9)
        H = H + eye * (ridge + (1e-10 + damping[:, None]) * diagonal)[:, None]
        sizes = np.sqrt(np.abs(np.einsum("sii->si", H)))
        H, g = H / sizes[:, None] / sizes[:, :, None], g / sizes
        held = ((low > -1e-9) & (g <= 0)) | ((high < 1e-9) & (g >= 0))
        step = np.zeros(x.shape)
        for _ in range(4):
            system = np.where(held[:, :, None], eye, H)
            step = (
                np.linalg.solve(system, np.where(held, step * sizes, g)[:, :, None])[:, :, 0]
                / sizes
            )
            beyond = ~held & ((step < low) | (step > high))
            step, held = np.clip(step, low, high), held | beyond
            if not beyond.any():
                break
        scaled = step * sizes
        gain = (scaled * (g - 0.5 * (H @ scaled[:, :, None])[:, :, 0])).sum(axis=1)
        far = np.log(np.maximum(np.where(step > 0, step + 0.5, 2 * step + 2), 1e-300))
        step = np.where(variances & (np.abs(step) > 0.5), np.sign(step) * 0.5 + far, step)
        return step, np.abs(gain)

    def climb(self, x: Array, owners: Array, H: Array | None = None) -> Peaks:
        """Fisher scoring while the steps are long, then BFGS updates of that information."""
        low, high = self.space.limits(self.offsets(owners))
        x = np.clip(x, low, high)
        llf, _, _, g = self.evaluate(x, owners, True)
        H = self.information(x, owners) if H is None else H.copy()
        tolerance = self.tolerance or min(1e-8 * self.objective.problem.points.n, 2e-4)
        active, converged = np.flatnonzero(llf > -np.inf), np.zeros(len(x), dtype=bool)
        length, falling = np.ones(len(x)), np.zeros(x.shape, bool)
        informed = x.copy()  # where the information was last found
        blocked, linear = np.zeros(len(x), dtype=bool), np.ones(len(x), dtype=bool)
        promised = np.full(len(x), np.inf)
        history = np.full((len(x), 4), -np.inf)
        for number in range(_MOST_STEPS):
            if self.report and len(active):
                best = np.array([llf.argmax()])
                self.report(self.space.values(x[best], self.offsets(owners[best]))[0], llf.max())
            a = active
            damping = 0.003 * (1 / length[a] - 1)
            step, gain = self._propose(x[a], g[a], H[a], damping, (low[a], high[a]), linear[a])
            # A term is given up only if two steps in a row ask for that.
            wants = step < -3
            step = np.where(wants & ~(falling[a] & (length[a] == 1)[:, None]), -3, step)
            trial = np.clip(x[a] + length[a, None] * step, low[a], high[a])
            settled = gain * (length[a] == 1) + (length[a] < 1) < tolerance
            stalled = (
                (llf[a] - history[a, 0] < max(10 * tolerance, 3e-5))
                & (gain < 1e-3)
                & (length[a] == 1)
            )
            done = settled | stalled | (length[a] < 1e-4)
            promised[a] = np.where(length[a] == 1, gain, promised[a])
            converged[a[done]] = promised[a[done]] < 0.01
            last = settled & (np.abs(trial - x[a]).max(axis=1) < 0.02 + 10 * self.tolerance)
            x[a[last]], llf[a[last]] = trial[last], llf[a[last]] + gain[last]
            going = ~done
            if number > 1 and len(x) > owners.max() + 1:
                progress = (llf - history[:, 0])[a]
                reach = 0.1 + 30 * gain + np.minimum(10 * progress, 4)
                if number > _PATIENCE:  # by now only what a climb delivers counts
                    reach = np.minimum(reach, 20 * progress)
                going &= ~self._hopeless(x, llf, H, owners, a, reach)
            a, trial, wants = a[going], trial[going], wants[going]
            if not len(active := a):
                break
            found = self.evaluate(trial, owners[a], True)
            blocked[a] |= found.llf == -np.inf
            up = found.llf > llf[a] - 0.1 * tolerance
            # A plunge of a variance that fails is tried as a logarithm, until one succeeds.
            drop = ((x[a] - trial) * self.space.variances).max(axis=1)
            plunged = ~up & linear[a] & (drop > 0.7)
            linear[a] = (linear[a] | (up & (drop > 1.5))) & ~plunged
            length[a] = np.minimum(length[a] * np.where(up, 2, np.where(plunged, 1, 0.25)), 1)
            b, moved, fall = a[up], (trial - x[a])[up], (g[a] - found.gradient)[up]
            x[b], llf[b], g[b], falling[b] = trial[up], found.llf[up], found.gradient[up], wants[up]
            history[b] = np.column_stack([history[b, 1:], llf[b]])
            drift = np.abs(x[a] - informed[a]).max(axis=1)
            misled = a[~up & (drift > np.where(length[a] < 0.1, 0, 0.3))]
            if len(stale := np.concatenate([b[np.abs(moved).max(axis=1) > 0.7], misled])):
                H[stale], informed[stale] = self.information(x[stale], owners[stale]), x[stale]
            short = np.abs(moved * self.space.variances).max(axis=1) < 1.2
            H[b[short]] = _secant(H[b[short]], moved[short], fall[short])
        # Along a ridge that the data cannot tell from flat, the steps may run out.
        converged[active] = (llf - history[:, 0])[active] < 1e-3
        # At the edge of the valid range, rounding can pass for curvature.
        if len(a := np.flatnonzero(blocked & converged)):
            beyond = np.clip(x[a] + 0.01 * np.sign(g[a]), low[a], high[a])
            fresh_H = self.information(x[a], owners[a])
            limits = low[a], high[a]
            gain = self._propose(x[a], g[a], fresh_H, 0 * length[a], limits, linear[a])[1]
            rise = self.evaluate(beyond, owners[a]).llf - llf[a]
            converged[a] = (gain < 0.1) & (rise > -np.inf) & (rise < 0.1)
        return Peaks(owners, x, llf, H, converged)

    @staticmethod
    def _hopeless(x: Array, llf: Array, H: Array, owners: Array, a: Array, reach: Array) -> Array:
        """Climbs that are joining their problem's leader, or are far from catching it up."""
        order = np.lexsort((-llf, owners))
        leader = order[np.searchsorted(owners[order], owners[a])]
        apart = x[a] - x[leader]
        near = np.einsum("si,sij,sj->s", apart, H[leader], apart) < 0.5
        behind = llf[leader] - llf[a]
        return (behind > 0) & ((near & (np.abs(apart).max(axis=1) < 0.5)) | (behind > reach))

    def screen(self, x: Array, owners: Array) -> tuple[Array, Array]:
        """The heights of points (problems, points, free), and those at their best overall size."""
        problems, count, free = x.shape
        owners = np.repeat(owners, count)
        x = np.clip(x.reshape(-1, free), *self.space.limits(self.offsets(owners)))
        found = self.evaluate(x, owners)
        if self.space.can_profile:
            x = x + self.space.amplitudes * np.log(found.scale)[:, None]
        heights = found.profiled if self.space.can_profile else found.llf
        return heights.reshape(problems, count), x.reshape(problems, count, free)

    def given(self, owners: Array) -> Array:
        """The user's start. Only the proportions of its variances are taken."""
        space, sizes = self.space, self.sizes[owners]
        given = space.start * np.ones((len(owners), 1))
        if space.amplitudes.any():
            total = (given / (space.units + ~space.variances))[:, space.amplitudes].max(axis=1)
            wanted = np.where(total > 0, sizes / total, 1)
            fair = np.clip(1, wanted / 10, wanted * 10) if not space.can_profile else wanted
            given[:, space.amplitudes] *= fair[:, None]
        return space.coordinates(given, self.offsets(owners))

    def explore(self, owners: Array) -> Peaks:
        """Climb from the user's start, and from the local peaks among the data's own."""
        space, sizes, points = self.space, self.sizes[owners], self.objective.problem.points
        starts, seconds = Starts(space, points), self.objective.engine.seconds
        start = self.given(owners)
        if not starts.dimensions:
            if not self.objective.separate:
                guess = starts.from_moments(self.objective.problem)
                start = np.vstack([start, space.coordinates(guess, self.offsets(owners))])
            heights, x = self.screen(start.reshape(len(owners), -1, start.shape[1]), owners)
            return self.climb(x[np.arange(len(x)), heights.argmax(axis=1)], owners)
        count = int(np.clip(0.01 / seconds, 6, min(2 * 4**starts.dimensions, 192)))
        cube = starts.cube(max(count - 1, 6) | 7)  # with the user's start they fill whole lanes
        heights, x = self.screen(np.hstack([start[:, None], starts.at(cube, start, sizes)]), owners)
        most = int(np.clip(max(3e-4, min(0.3 / points.n, 2e-3)) / seconds, 1, 15))
        problems, chosen = local_peaks(cube, heights[:, 1:], most, 8 + 0.05 * points.n)
        # Along one axis the grid has seen all that the user's start could lead to.
        own = np.flatnonzero((heights[:, 0] >= heights.max(axis=1)) | (starts.dimensions > 1))
        own = np.union1d(own, np.setdiff1d(np.arange(len(owners)), problems))
        problems, chosen = np.append(own, problems), np.append(0 * own, chosen + 1)
        x, problem = x[problems, chosen], self.objective.problem
        for i, owner in enumerate(owners if starts.has_arma else ()):
            more = starts.from_residuals(problem, owner, x[np.argmax(problems == i)])
            more = self.screen(more[None], owners[i : i + 1])[1][0]
            x, problems = np.vstack([x, more]), np.append(problems, np.full(len(more), i))
        return self.climb(x, owners[problems])

    def snap(self, peaks: Peaks) -> Peaks:
        """Variances that are all but zero become zero, unless that costs something."""
        offsets = self.offsets(peaks.owners)
        low = self.space.limits(offsets)[0]
        tiny = self.space.variances & (peaks.x > low) & (peaks.x < np.log(1e3 * offsets))
        if not len(sets := np.flatnonzero(tiny.any(axis=1))):
            return peaks
        x, moved = peaks.x.copy(), np.where(tiny, low, peaks.x)[sets]
        kept = self.evaluate(moved, peaks.owners[sets]).llf > peaks.llf[sets] - 1e-5
        x[sets[kept]] = moved[kept]
        return peaks._replace(x=x)

    def inside(self, peaks: Peaks) -> Array:
        low, high = self.space.limits(self.offsets(peaks.owners))
        return (peaks.x > low + 1e-7) & (peaks.x < high - 1e-7)

    def _improved(self, best: Peaks, some: Peaks, x: Array) -> Peaks:
        """Climb from the highest of the points (some, points, free), if it rivals their peak."""
        if not x.size:
            return best
        heights, x = self.screen(x, some.owners)
        problems = np.flatnonzero(heights.max(axis=1) > some.llf - 0.02)
        if not len(problems):
            return best
        found = self.climb(x[problems, heights[problems].argmax(axis=1)], some.owners[problems])
        return best.joined(found).best()

    def revive(self, best: Peaks) -> Peaks:
        """A ridge may end higher where a term is gone; a lost term may gain at another length."""
        space, inside = self.space, self.inside(best)
        weak = np.linalg.eigvalsh(np.nan_to_num(best.information))[:, 0] < 0.5
        ridge = best.take(np.flatnonzero(weak & inside.all(axis=1) & (space.variances.sum() > 1)))
        stretches = np.outer([-0.5, -0.25, 0, 0.25], space.logs & ~space.variances)
        ends = -100 * np.eye(len(space.names))[space.variances, None] + stretches
        best = self._improved(best, ridge, ridge.x[:, None] + ends.reshape(-1, len(space.names)))

        known = determined(best.information, self.inside(best), space.variances)
        flat = best.take(np.flatnonzero(~known.all(axis=1)))
        starts = Starts(space, self.objective.problem.points)
        return self._improved(best, flat, starts.revivals(flat.x, self.sizes[flat.owners]))
