"""The limits beyond which a request is refused."""

from __future__ import annotations

import sys

from .errors import TooLargeError

MAX_BYTES = 16 * 2**30  # of one array that the library would allocate
_HARMLESS_BYTES = 2**27  # up to which it is not worth asking for the process's cap on its memory
MAX_OPERATIONS = 2e13  # multiply-adds in one factorisation: the better part of an hour


def _most_bytes() -> float:
    """Return MAX_BYTES, or half of the process's own cap on its memory if that is less."""
    if sys.platform == "win32":
        return MAX_BYTES
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return MAX_BYTES if cap == resource.RLIM_INFINITY else min(cap / 2, MAX_BYTES)


def refuse_beyond(count: float, most: float, what: str, remedy: str) -> None:
    """Raise TooLargeError if the count exceeds the `most`. It replaces the "{}" in `what`."""
    if count > most:
        raise TooLargeError(
            f"{what.replace('{}', f'{count:,.0f}')}, beyond the limit of {most:,.0f}; {remedy}"
        )


def refuse_if_large(what: str, remedy: str, *, doubles: float = 0, operations: float = 0) -> None:
    if 8 * doubles > _HARMLESS_BYTES and 8 * doubles > (most := _most_bytes()):
        raise TooLargeError(
            f"{what} would need {8 * doubles / 2**30:,.1f} GB of memory, beyond the limit of "
            f"{most / 2**30:.3g} GB; {remedy}"
        )
    if operations > MAX_OPERATIONS:
        raise TooLargeError(
            f"{what} would need {operations:.1e} operations, beyond the limit of "
            f"{MAX_OPERATIONS:.0e}; {remedy}"
        )
