"""Units of astropy and pint. A unit is its library's own object, or text after it was stored."""

from __future__ import annotations

import contextlib
import importlib
import sys
from typing import Any

import numpy as np

from .._runtime.types import Array
from .containers import is_pandas, is_plain, library, table_names

# What astropy and pint raise for a unit that they do not know, or cannot convert.
_REFUSALS = (ValueError, TypeError, AttributeError, ArithmeticError)


def unit_of(value: Any) -> Any:
    """Return the unit of a quantity, or None for anything else."""
    if is_plain(value):
        return None
    value = value.data if library(value) == "xarray" and hasattr(value, "ndim") else value
    attribute = {"astropy": "unit", "pint": "units"}.get(library(value))
    return getattr(value, attribute, None) if attribute and table_names(value) is None else None


def units_of(value: Any) -> Any:
    """Return one unit, or a list of them for a table; None if there is none."""
    if is_plain(value) or is_pandas(value, "DataFrame") or (names := table_names(value)) is None:
        return unit_of(value)
    units = [unit_of(value[name]) for name in names]
    return units if any(unit is not None for unit in units) else None


def as_text(unit: Any) -> Any:
    """Return the name of a unit, or those of a list of them."""
    if isinstance(unit, list):
        return [as_text(x) for x in unit]
    return unit if unit is None else format(unit, "D") if library(unit) == "pint" else str(unit)


def for_pickle(unit: Any) -> Any:
    """A unit of pint would come back in another registry, so its name serves better."""
    if isinstance(unit, list):
        return [for_pickle(x) for x in unit]
    return as_text(unit) if library(unit) == "pint" else unit


def from_text(name: str, source: str) -> Any:
    """Return the unit of a library by its name, or raise ValueError or AttributeError."""
    if source == "pint":
        return importlib.import_module("pint").Unit(name)
    try:
        return importlib.import_module("astropy.units").Unit(name)
    except ValueError:  # its other systems are not enabled by default
        systems = (importlib.import_module(f"astropy.units.{x}") for x in ("imperial", "cds"))
        if matches := [vars(system)[name] for system in systems if name in vars(system)]:
            return matches[0]
        raise


def _in_library_of(unit: Any, other: Any) -> Any:
    """Return a unit as an object of the library, and the registry, of the `other`."""
    if library(other) == "pint":
        return type(other)(as_text(unit))
    return unit if library(unit) == "astropy" else from_text(as_text(unit), "astropy")


def _unit_difference(unit: Any) -> Any:
    """Return the difference between one and zero of a unit, as a quantity."""
    if library(unit) == "astropy":
        unit = getattr(unit, "function_unit", unit)
        unit = sys.modules["astropy.units"].K if unit == "deg_C" else unit
        return 1.0 * unit
    quantity = unit._REGISTRY.Quantity
    return quantity(1.0, unit) - quantity(0.0, unit)


def _converted(numbers: Any, own: Any, unit: Any, *, is_difference: bool) -> Any:
    unit = _in_library_of(unit, own)
    if is_difference:
        own, step = _unit_difference(own), _unit_difference(unit)
        return numbers * abs(float(own.m_as(step.units) if library(own) == "pint" else own / step))
    if library(own) == "pint":
        return own._REGISTRY.Quantity(numbers, own).m_as(unit)
    return own.to(unit, numbers)


def convert(numbers: Any, own: Any, unit: Any, name: str, *, is_difference: bool = False) -> Any:
    """Return numbers of their `own` unit in another. Those without one are in it already.

    With `is_difference`, as for an error or a length, the offset or the reference level of a unit
    does not count.
    """
    if own is None or own is unit or (unit is None and as_text(own) in ("", "dimensionless")):
        return numbers
    if unit is None:
        raise TypeError(
            f"{name} is in {own}, but what it is to match has no unit; give that its unit too, or "
            f"pass {name} as plain numbers in the same unit"
        )
    if as_text(own) == as_text(unit):
        return numbers
    try:
        return _converted(numbers, own, unit, is_difference=is_difference)
    except _REFUSALS as error:
        raise ValueError(
            f"{name} is in {own}, which cannot be turned into {unit}; convert it"
        ) from error


def convert_columns(
    numbers: Array, own: Any, units: Any, name: str, *, is_difference: bool = False
) -> Array:
    """`convert`, where either side may have a unit for each column."""
    if own is None or not (isinstance(own, list) or isinstance(units, list)):
        return convert(numbers, own, units, name, is_difference=is_difference)
    columns = numbers.reshape(len(numbers), -1).T
    own, units = (x if isinstance(x, list) else [x] * len(columns) for x in (own, units))
    if not len(own) == len(units) == len(columns):
        return numbers  # whoever checks the shape has the better message
    triples = zip(columns, own, units, strict=True)
    converted = [convert(*x, name, is_difference=is_difference) for x in triples]
    return np.column_stack(converted).reshape(numbers.shape)


def has_equal_steps(own: Any, units: Any) -> bool:
    """Whether a difference of 1 means the same in both, in every column."""
    count = max(len(x) if isinstance(x, list) else 1 for x in (own, units))
    try:
        steps = convert_columns(np.ones((1, count)), own, units, "", is_difference=True)
    except _REFUSALS:
        return False
    return bool(np.allclose(steps, 1, rtol=1e-12, atol=0))


def seconds_in(unit: Any) -> float | None:
    """Return the length of a unit of time, or None for any other."""
    if library(unit := _parsed(unit)) not in ("astropy", "pint"):
        return None
    try:
        return float(_converted(1.0, unit, "s", is_difference=False))
    except _REFUSALS:
        return None


def _parsed(unit: Any) -> Any:
    """Return a unit that was stored as text as that of a library which is in use and knows it."""
    for source in ("astropy", "pint") if isinstance(unit, str) else ():
        if source in sys.modules:
            with contextlib.suppress(*_REFUSALS):
                return from_text(unit, source)
    return unit


def cycles_per_unit(numbers: Array, own: Any, unit: Any, name: str) -> Array:
    """Return frequencies in cycles per `unit`. If their `own` is angular, a turn is one cycle."""
    if own is None or unit is None:
        return convert(numbers, own, None, name)
    if library(own) == "pint":
        is_angular = "radian" in as_text((1.0 * own).to_root_units().units)
    else:
        is_angular = "rad" in own.decompose().bases
    try:
        wanted = _in_library_of("cycle" if is_angular else "", own) / _in_library_of(unit, own)
    except _REFUSALS:
        wanted = f"1 / ({unit})"
    return convert(numbers, own, wanted, name)
