"""Choose the compiled kernels for this processor, once, at import."""

from __future__ import annotations

import importlib
import os
from typing import TYPE_CHECKING

from .._kernels import climber as climber
from .._kernels import scalar as scalar

SUPPORTED = scalar.instruction_sets()
SIMD = os.environ.get("MARKOVGLS_SIMD") or SUPPORTED[-1]
if SIMD not in SUPPORTED:
    raise ImportError(
        f"MARKOVGLS_SIMD={SIMD!r} is unknown or not supported by this processor; "
        f"unset it or choose one of: {', '.join(SUPPORTED)}"
    )

if TYPE_CHECKING:
    from .._kernels import baseline

    kernels = baseline
else:
    kernels = importlib.import_module(f"markovgls._kernels.{SIMD}")
