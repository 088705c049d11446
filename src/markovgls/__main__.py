"""``python -m markovgls``: how to compile and link against the native library."""

from __future__ import annotations

import argparse
import os

from ._runtime.config import get_include, show_config
from ._runtime.dispatch import kernels


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m markovgls", description="With no option, show the configuration."
    )
    parser.add_argument("--cflags", action="store_true", help="flags that find markovgls.h")
    parser.add_argument("--ldflags", action="store_true", help="flags that link libmarkovgls")
    parser.add_argument("--fortran", action="store_true", help="the source of the Fortran module")
    asked, folder = parser.parse_args(), os.path.dirname(kernels.__file__)
    if asked.ldflags and not os.path.exists(os.path.join(folder, "libmarkovgls.so")):
        parser.error("the plain library is built on Linux only; use markovgls_import instead")
    words = []
    if asked.cflags:
        words.append(f"-I{get_include()}")
    if asked.fortran:
        words.append(os.path.join(get_include(), "markovgls.f90"))
    if asked.ldflags:
        words += [f"-L{folder}", f"-Wl,-rpath,{folder}", "-lmarkovgls", "-lm"]
    if words:
        print(*words)
    else:
        show_config()


if __name__ == "__main__":
    main()
