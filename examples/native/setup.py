"""Build the C and Cython examples: python setup.py build_ext --inplace"""

from Cython.Build import cythonize
from setuptools import Extension, setup

import markovgls

include = [markovgls.get_include()]
setup(
    py_modules=[],
    ext_modules=[
        Extension("from_c", ["from_c.c"], include_dirs=include),
        *cythonize(
            Extension("from_cython", ["from_cython.pyx"], include_dirs=include),
            include_path=include,
        ),
    ],
)
