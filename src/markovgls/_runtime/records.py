"""A quick `dataclasses.replace`. The standard one takes a fiftieth of a small search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataclasses import replace as replace
else:

    def replace(record: Any, /, **changes: Any) -> Any:
        """Return a copy of a plain dataclass with some changes, and without its cached values."""
        fields = vars(record)
        if len(fields) > len(record.__match_args__):
            fields = {name: fields[name] for name in record.__match_args__}
        return type(record)(**fields | changes)
