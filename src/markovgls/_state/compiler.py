"""From a tree of sums and products of recipes to a program that the kernels can run."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._linalg.kalman import Compiled
from .._runtime.dispatch import kernels
from .._runtime.types import Array
from .blocks import Block, Independent, Part, Source, as_block, is_zero, multiply
from .program import Number, Writer


class Use(NamedTuple):
    """A leaf of the tree. The other nodes are ("+", left, right) and ("*", left, right)."""

    leaf: int
    build: Callable[..., list[Part]]
    options: tuple[Any, ...]
    first: int  # the index of its first constant
    variance: int  # the index of the constant that is its variance, or -1
    inputs: range


def _parts(node: Any, writer: Writer) -> list[tuple[frozenset[int], Part]]:
    """Return the parts of a tree, each after the leaves that it is a product of."""
    if isinstance(node, Use):
        source = Source(writer, node.first, [writer.input(i) for i in node.inputs])
        scale = writer.constant(node.variance) if node.variance >= 0 else 1.0
        return [
            (frozenset([node.leaf]), x.scaled(scale)) for x in node.build(source, *node.options)
        ]
    left, right = _parts(node[1], writer), _parts(node[2], writer)
    if node[0] == "+":
        return left + right
    return [(a | b, part) for a, x in left for b, y in right for part in multiply(x, y)]


def _linked(A: Array) -> list[list[int]]:
    """The sets of states that a transition mixes."""
    sets = [{i} for i in range(len(A))]
    for (i, j), entry in np.ndenumerate(A):
        if not is_zero(entry) and sets[i] is not sets[j]:
            joined = sets[i] | sets[j]
            sets = [joined if state in joined else members for state, members in enumerate(sets)]
    return [sorted(members) for state, members in enumerate(sets) if state == min(members)]


def _places(blocks: list[Block]) -> tuple[list[list[int]], int, int]:
    """Lay the states out so that A has diagonal blocks of one size.

    Return the places of each block's states, the number of places, and that size.
    """
    linked = [(b, states) for b, block in enumerate(blocks) for states in _linked(block.A)]
    size = max((len(states) for _, states in linked), default=1)
    places, filled = [[0] * len(block.A) for block in blocks], [0]
    for b, states in sorted(linked, key=lambda item: -len(item[1])):
        if min(filled) + len(states) > size:
            filled.append(0)
        which = next(i for i, used in enumerate(filled) if used + len(states) <= size)
        for state in states:
            places[b][state] = which * size + filled[which]
            filled[which] += 1
    return places, len(filled) * size, size


def _in_one_block(blocks: list[Block]) -> tuple[list[list[int]], int, int]:
    """Return what `_places` does, with the states one after another in a single block."""
    edges = np.cumsum([0, *(len(block.A) for block in blocks)]).tolist()
    return [list(range(a, b)) for a, b in itertools.pairwise(edges)], edges[-1], edges[-1]


class _Entry(NamedTuple):
    """One entry of Q and of P, in the order in which the kernels read it."""

    row: int
    column: int
    Q: Number
    P: Number
    starts_stationary: bool


def _noise_entries(block: Block, place: list[int], all_stationary: bool) -> Iterator[_Entry]:
    """Yield the entries on or below the diagonal at which Q or P is not zero."""
    starts_stationary = all_stationary or block.starts_stationary
    for (i, a), (j, b) in itertools.product(enumerate(place), repeat=2):
        if j <= i and not (is_zero(block.Q[i, j]) and is_zero(block.P[i, j])):
            yield _Entry(max(a, b), min(a, b), block.Q[i, j], block.P[i, j], starts_stationary)


@functools.lru_cache(maxsize=128)
def compile_tree(
    tree: Any,
    inputs: int,
    *,
    starts_stationary: bool,
    signal: frozenset[int],
    quiet: bool,
    is_even: bool,
) -> Compiled:
    """Return the program of a tree whose rows have so many `inputs`.

    If it `starts_stationary`, every block does; see `Block`. A smoother reports the parts whose
    leaves are all in `signal`, and `quiet` drops the others.
    """
    writer = Writer()
    parts = [part for part in _parts(tree, writer) if not quiet or part[0] <= signal]
    white = sum(part.variance for _, part in parts if isinstance(part, Independent))
    owners = [leaves for leaves, part in parts if not isinstance(part, Independent)]
    blocks = [as_block(part) for _, part in parts if not isinstance(part, Independent)]
    places, states, size = _in_one_block(blocks) if is_even else _places(blocks)
    transition, loadings = np.zeros((states, size), object), np.zeros((2, states), object)
    entries: list[_Entry] = []
    variance: Number = 0.0
    for block, place, leaves in zip(blocks, places, owners, strict=True):
        loadings[0, place] = block.h[0]
        if leaves <= signal:
            loadings[1, place] = block.h[0]
        variance = variance + (block.h[0] * block.h[0]) @ np.diagonal(block.P)
        for i, j in np.argwhere(block.A != 0).tolist():
            transition[place[i], place[j] % size] = block.A[i, j]
        if is_even:
            is_read = block.h[0] != 0
            pairs = zip(place, block.P[:, is_read] @ block.h[0, is_read], strict=True)
            entries += [_Entry(row, 0, 0.0, entry, False) for row, entry in pairs]
        else:
            entries += _noise_entries(block, place, starts_stationary)
    table = np.array(entries or [_Entry(0, 0, 0.0, 0.0, False)], dtype=object)
    variances = np.array([white, variance], dtype=object)
    # Each number in these arrays is replaced, in place, by the register that will hold it.
    outputs = transition, loadings, table[:, 2:4], variances
    masks = [part != 0 for part in outputs]  # a zero is register 0 as it stands
    numbers = [list(map(writer.value, x[mask])) for x, mask in zip(outputs, masks, strict=True)]
    assembly = writer.assemble(itertools.chain(*numbers), inputs)
    varies = any(writer.value(x).varies for x in loadings[0])
    for part, mask, values in zip(outputs, masks, numbers, strict=True):
        part[mask] = [assembly.register[value] for value in values]
    program = kernels.StateProgram(
        assembly.code,
        assembly.literals,
        *(part.astype(np.int32) for part in (transition, loadings, table)),
        once=assembly.once,
        varying=assembly.varying,
        registers=assembly.registers,
        white=variances[0],
        size=variances[1],
        loading_varies=varies,
        is_even=is_even,
    )
    links = np.count_nonzero(transition) if size > 2 else states * size
    return Compiled(program, states, size, len(assembly.code) - assembly.once, int(links), is_even)
