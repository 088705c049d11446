"""What each of the products that add up to K V offers."""

from __future__ import annotations

from typing import Protocol

from .._runtime.types import Array


class Part(Protocol):
    def add(self, values: Array, out: Array) -> None:
        """Add the product of some terms of K with the values to `out`. Both are (n, k)."""
