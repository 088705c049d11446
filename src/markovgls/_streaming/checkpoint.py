"""The checkpoint file of a stream: a header line, a checksum line, then JSON."""

from __future__ import annotations

import contextlib
import hashlib
import json
import operator
import os
import re
import stat
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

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


def _encode(value: Any) -> Any:
    """JSON writes a float with enough digits to read the same one back."""
    if isinstance(value, (Sum, Product)):
        return {"$": "+" if isinstance(value, Sum) else "*", "of": _encode(value._arguments())}
    if isinstance(value, Leaf):
        return {"$": type(value).__name__, "of": _encode(value._arguments())}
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
    if kind == "time":
        return np.array(parts[1]).astype(parts[0])[()]
    if kind in ("array", "tuple"):
        return np.array(parts, dtype=float) if kind == "array" else tuple(parts)
    return (_CLASSES | {"+": operator.add, "*": operator.mul})[kind](*parts)


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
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
    if _encode(cov) != encoded["cov"]:
        raise ValueError(f"cov is not the covariance that {path} was written with; pass that one")
    return _decode({**encoded, "cov": None}) | {"cov": cov}
