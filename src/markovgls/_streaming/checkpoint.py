"""The checkpoint file of a stream: a header line, a checksum line, then JSON."""

from __future__ import annotations

import contextlib
import datetime
import hashlib
import json
import operator
import os
import re
import stat
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from .._convert.arrays import as_floats
from .._convert.calendars import model_dates
from .._convert.containers import library
from .._convert.spans import is_time_span, magnitude
from .._convert.times import as_datetime64, as_times, is_date
from .._convert.units import as_text, from_text, unit_of
from .._covariance import arima, brownian, continuous, cyclic, panels, power_law, scales
from .._covariance.base import Covariance, Leaf, Product, Sum

VERSION = 1
_HEADER = re.compile(rb"markovgls stream (\d+)\n([0-9a-f]{64})?\n?")
_CLASSES: dict[str, Any] = {
    name: value
    for module in (arima, brownian, continuous, cyclic, panels, power_law, scales)
    for name, value in vars(module).items()
    if isinstance(value, type) and issubclass(value, Leaf) and hasattr(value, "_fields")
}


def _encode_foreign(value: Any) -> Any:
    """Encode a quantity, a unit, or a date with a zone, a time scale or a calendar; else None."""
    source = library(value)
    if (unit := unit_of(value)) is not None:
        return {"$": "quantity", "of": [source, float(as_floats(value, "")), as_text(unit)]}
    if source == "astropy" and hasattr(value, "jd1"):
        return {"$": "julian", "of": [float(value.jd1), float(value.jd2), value.scale]}
    if source in ("astropy", "pint"):
        return as_text(value)
    if source == "cftime":
        return {"$": "model date", "of": [as_times([value], "").high[0], value.calendar]}
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return {"$": "date", "of": value.isoformat()}
    return None


def _decode_foreign(kind: str, parts: Any) -> Any:
    if kind == "date":
        return datetime.datetime.fromisoformat(parts)
    if kind == "model date":
        return model_dates(np.array(parts[:1]), parts[1])[0]
    if kind == "julian":
        return import_module("astropy.time").Time(*parts[:2], format="jd", scale=parts[2])
    try:
        return parts[1] * from_text(parts[2], parts[0])
    except (ValueError, AttributeError) as error:
        raise ValueError(
            f"the checkpoint's covariance has the unit {parts[2]}, which {parts[0]} does not know "
            "by name; pass it again with Stream.load(path, cov)"
        ) from error


def _encode(value: Any) -> Any:
    """JSON writes a float with enough digits to read the same one back."""
    if isinstance(value, (Sum, Product)):
        return {"$": "+" if isinstance(value, Sum) else "*", "of": _encode(value._arguments())}
    if isinstance(value, Leaf):
        return {"$": type(value).__name__, "of": _encode(value._arguments())}
    if (foreign := _encode_foreign(value)) is not None:
        return foreign
    if isinstance(value, np.ndarray):
        return {"$": "array", "of": value.tolist()}
    if isinstance(value, (np.datetime64, np.timedelta64)):
        return {"$": "time", "of": [value.dtype.name, int(value.astype(np.int64))]}
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return {"$": "tuple", "of": [_encode(item) for item in value]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if callable(value):
        return {"$": "function", "of": None}
    if isinstance(value, np.generic):
        return value.item()
    return value if value is None or isinstance(value, (str, int, float)) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$" not in value:
        return {key: _decode(item) for key, item in value.items()}
    kind, parts = value["$"], _decode(value["of"])
    if kind == "function":
        raise ValueError(
            "the checkpoint's covariance has a user's function, which a file cannot hold; pass it "
            "again with Stream.load(path, cov)"
        )
    if kind in ("quantity", "julian", "model date", "date"):
        return _decode_foreign(kind, parts)
    if kind == "time":
        return np.array(parts[1]).astype(parts[0])[()]
    if kind in ("array", "tuple"):
        return np.array(parts, dtype=float) if kind == "array" else tuple(parts)
    return (_CLASSES | {"+": operator.add, "*": operator.mul})[kind](*parts)


def _as_stored_before(cov: Covariance) -> Covariance:
    """Return it as state version 2 held it: starts in UTC, and spans in whole nanoseconds."""

    def earlier(value: Any) -> Any:
        if unit_of(value) is not None and is_time_span(value):
            return np.timedelta64(max(round(magnitude(value)), 1), "ns")
        if hasattr(value, "jd1"):
            return value.datetime64[()]
        return as_datetime64(value) if is_date(value) else value

    def earlier_leaf(leaf: Leaf) -> Leaf:
        fields = {"start", "step", *leaf._spans} & set(leaf._fields)
        return leaf._replaced(**{field: earlier(getattr(leaf, field)) for field in fields})

    return cov._rebuilt(map(earlier_leaf, cov._leaves()))


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Replace the file atomically, and keep its owner and mode."""
    body = json.dumps(_encode({**state, "threads": None})).encode()
    header = f"markovgls stream {VERSION}\n{hashlib.sha256(body).hexdigest()}\n".encode()
    target = Path(os.path.realpath(path))
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        with open(Path(folder, "new"), "wb") as file:
            file.write(header + body)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            old = target.stat()
            with contextlib.suppress(PermissionError):
                os.chown(file.name, old.st_uid, old.st_gid)
            os.chmod(file.name, stat.S_IMODE(old.st_mode))
        os.replace(file.name, target)
    descriptor = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(descriptor)  # or the new name may not survive a crash
    finally:
        os.close(descriptor)


def read(path: str | os.PathLike[str], cov: Covariance | None) -> dict[str, Any]:
    """Return the state. A `cov` is checked against the stored one, and takes its place."""
    content = Path(path).read_bytes()
    header = _HEADER.match(content)
    if header is None:
        raise ValueError(f"{path} is not a markovgls checkpoint, or is truncated; check the path")
    if int(header[1]) > VERSION:
        raise ValueError(
            f"{path} has format version {int(header[1])}, newer than the {VERSION} that this "
            "markovgls reads; upgrade markovgls"
        )
    body = content[header.end() :]
    if header[2] != hashlib.sha256(body).hexdigest().encode():
        raise ValueError(f"{path} is truncated or damaged; resume from an earlier checkpoint")
    encoded = json.loads(body)
    if cov is None:
        return _decode(encoded)
    if encoded["cov"] not in (_encode(cov), _encode(_as_stored_before(cov))):
        raise ValueError(f"cov is not the covariance that {path} was written with; pass that one")
    return _decode({**encoded, "cov": None}) | {"cov": cov}
