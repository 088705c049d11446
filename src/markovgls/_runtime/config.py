"""Facts about this installation."""

from __future__ import annotations

import os
import sys

import numpy as np

from .dispatch import SIMD, SUPPORTED
from .errors import PACKAGE
from .threads import default_threads

__version__ = "0.3.0"


def show_config() -> None:
    """Print the SIMD path in use, the default number of threads, and versions."""
    import scipy

    print(f"markovgls  {__version__}")
    print(f"SIMD       {SIMD} (this processor supports: {', '.join(SUPPORTED)})")
    print(f"threads    {default_threads()}")
    print(f"Python     {sys.version.split()[0]}")
    print(f"NumPy      {np.__version__}")
    print(f"SciPy      {scipy.__version__}")


def get_include() -> str:
    """The folder that holds ``markovgls.h``, ``markovgls_api.pxd`` and ``markovgls.f90``."""
    return os.path.join(PACKAGE, "include")
