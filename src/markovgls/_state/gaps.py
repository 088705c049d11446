"""State models on a lattice, where a gap of g steps is the g-th power of one transition."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._kernels.climber import Function
from .._runtime.dispatch import climber
from .._runtime.types import Array
from .autoregression import transposed
from .blocks import Block, Part, Source, indicators, matrix, symmetric

_FOREVER = 2**47  # steps, in which a transition of the LARGEST_RADIUS vanishes
_VANISHED = 1e-60  # a transition below this is set to zero, before its square can underflow


def across_gaps(A: Array, Q: Array, gaps: Array) -> tuple[Array, Array]:
    """The transition and the noise over each of some numbers of steps: (sets, gaps, J, J)."""
    A, Q, gaps = A[:, None], Q[:, None], gaps.astype(np.int64)
    once = (gaps & 1)[:, None, None] > 0
    moves, noises = np.where(once, A, np.eye(A.shape[2])), np.where(once, Q, 0)
    while (gaps := gaps >> 1).any():
        A, Q = A @ A, A @ Q @ transposed(A) + Q
        A = A * (np.abs(A.real).max(axis=(2, 3), keepdims=True) > _VANISHED)
        odd = np.flatnonzero(gaps & 1)
        moves[:, odd], noises[:, odd] = A @ moves[:, odd], A @ noises[:, odd] @ transposed(A) + Q
    return moves, noises


@functools.lru_cache(maxsize=64)
def links_across(gaps: tuple[int, ...], links: bytes) -> bytes:
    """Return where the transition over one step, or over any of the gaps, may differ from zero.

    Links are the bytes of a square array of booleans.
    """
    size = math.isqrt(len(links))
    A = np.frombuffer(links, bool).reshape(size, size)
    linked, reached = A | (gaps[-1] >= size), np.eye(size, dtype=bool)
    for gap in range(0 if linked.all() else gaps[-1] + 1):
        linked |= reached & (gap in gaps)
        reached = reached @ A.astype(float) > 0
    return linked.tobytes()


@functools.lru_cache(maxsize=16)
def lattice_constants(gaps: tuple[int, ...], links: bytes, *, is_stationary: bool) -> Function:
    """Return the function from a `flat_state` to what `on_lattice` reads.

    If it `is_stationary`, P is not read, but is the noise of an endless gap.
    """
    size, numbers, pairs = math.isqrt(len(links)), {0: 0, 1: 1}, []

    def move_over(gap: int) -> int:
        """Return the number of the move over a gap, which is composed of two shorter ones."""
        if gap not in numbers:
            lowest_bit = gap & -gap
            last = gap // 2 if lowest_bit == gap else lowest_bit
            pairs.append((move_over(gap - last), move_over(last)))
            numbers[gap] = len(numbers)
        return numbers[gap]

    moves = np.array([move_over(gap) for gap in gaps])
    literals = np.array([len(gaps), *gaps], dtype=float)
    lower, area = np.flatnonzero(np.tri(size)), size * size
    P = len(literals) + lower
    if is_stationary:
        P += 2 * area * (1 + move_over(max(_FOREVER, 2 ** gaps[-1].bit_length())))
    entries = np.append(np.flatnonzero(np.frombuffer(links, bool)), area + lower)
    rows = len(literals) + area * (1 + 2 * moves[:, None]) + entries
    return climber.Moves(
        size,
        pairs=np.array(pairs, dtype=np.int64).reshape(-1, 2),
        literals=literals,
        places=np.concatenate([P, np.arange(len(literals)), rows.ravel()]),
        must_vanish=is_stationary,
    )


def on_lattice(
    source: Source, size: int, links: bytes, step: float, components: int | None
) -> list[Part]:
    """The constants are those of `lattice_constants`: P, then a table of A and Q by the gap."""
    triangle, linked = size * (size + 1) // 2, np.frombuffer(links, bool).reshape(size, size)
    width = triangle + int(linked.sum())
    row = source.writer.table(source.steps(step), source.first + triangle, width)
    A, Q = matrix(np.zeros((size, size))), symmetric(row[-triangle:], size)
    A[linked] = row[:-triangle]
    P = symmetric([source(i) for i in range(triangle)], size)
    seen = indicators(source, components) if components else [1.0]
    return [Block(A, Q, P, matrix([*seen, *[0.0] * (size - len(seen))]), starts_stationary=True)]
