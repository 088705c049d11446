"""Which variances in a tree of sums and products set its size, and so carry the unit of y²."""

from __future__ import annotations

from collections.abc import Iterator, Set
from typing import NamedTuple

from .._covariance.base import Covariance, Product, Sum
from .._covariance.domains import Role


class Node(NamedTuple):
    """A part of a covariance, and the number of its first leaf in the whole."""

    cov: Covariance
    first: int = 0

    @property
    def operands(self) -> tuple[Node, Node]:
        assert isinstance(self.cov, (Sum, Product))
        left, right = self.cov.left, self.cov.right
        return Node(left, self.first), Node(right, self.first + len(left._leaves()))


def _variances(cov: Covariance) -> list[list[str]]:
    """Return the names of each leaf's variances."""
    names: list[list[str]] = [[] for _ in cov._leaves()]
    for name, parameter in cov._parameters.items():
        if parameter.domain.role is Role.VARIANCE:
            names[parameter.leaf].append(name)
    return names


def _amplitudes(node: Node, variances: list[list[str]], barred: set[str]) -> list[str]:
    """Return variances, none of them `barred`, that together scale a node; [] if there are none.

    A product needs only one amplitude, so the first of its other factor is barred from then on.
    """
    if not isinstance(node.cov, (Sum, Product)):
        names = variances[node.first]
        return [] if barred.intersection(names) else names
    left, right = (_amplitudes(operand, variances, barred) for operand in node.operands)
    if isinstance(node.cov, Sum):
        return left + right if left and right else []
    if left and right:
        left, right = (left, right) if len(left) >= len(right) else (right, left)
        barred.add(right[0])
    return left or right


def redundant_variances(cov: Covariance, held: Set[str]) -> set[str]:
    """Return the variances to hold, so that each product has one free amplitude."""
    barred = set(held)
    _amplitudes(Node(cov), _variances(cov), barred)
    return barred - held


def scaling_leaves(cov: Covariance, node: Node, barred: Set[str]) -> list[int]:
    """Return leaves whose variances together scale a node of `cov`; [] if some are `barred`."""
    names = _amplitudes(node, _variances(cov), set(barred))
    return sorted({cov._parameters[name].leaf for name in names})


def carriers(cov: Covariance, held: Set[str]) -> dict[int, list[Node]]:
    """Return the leaves whose free variances are in the unit of y², and what multiplies each."""
    variances = _variances(cov)

    def visit(node: Node) -> dict[int, list[Node]]:
        if not isinstance(node.cov, (Sum, Product)):
            return {node.first: []} if set(variances[node.first]) - held else {}
        left, right = node.operands
        if isinstance(node.cov, Sum):
            return visit(left) | visit(right)
        if _amplitudes(right, variances, set(held)) or not visit(left):
            left, right = right, left
        return {leaf: [*factors, right] for leaf, factors in visit(left).items()}

    return visit(Node(cov))


def enclosing_products(node: Node, product: Node | None = None) -> Iterator[tuple[int, Node]]:
    """Yield each leaf that is a factor, with the largest product of which it is one."""
    if isinstance(node.cov, (Sum, Product)):
        inner = (product or node) if isinstance(node.cov, Product) else None
        for operand in node.operands:
            yield from enclosing_products(operand, inner)
    elif product is not None:
        yield node.first, product
