"""Regression with correlated noise at large n, by Markov approximation of the covariance.

The method is that of Brimkulov, Jumabaeva and Baryktabasov, "Accuracy of Discrete Markov
Approximation in the Problems of Estimation of Random Field Characteristics".
"""

import typing as _typing_module

from ._dispatch import kernels as _lane_kernels

_C_API = _lane_kernels.capsule

# Importing loads only the kernels, which is all that a C caller needs. The Python layer follows
# when one of its names is first used.
if _typing_module.TYPE_CHECKING:
    from ._api import *  # noqa: F403
    from ._api import __all__ as __all__
else:

    def __getattr__(name: str) -> object:
        if not name.startswith("_") or name in ("__all__", "__version__"):
            from . import _api

            globals().update({key: getattr(_api, key) for key in ["__all__", *_api.__all__]})
            if name in globals():
                return globals()[name]
        raise AttributeError(f"module 'markovgls' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
