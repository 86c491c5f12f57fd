"""Build the Cython kernels. All other configuration is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("statsurv/_core")
# STATSURV_CHECKED=1 turns an index out of bounds into an exception, for testing the kernels.
CHECKED = os.environ.get("STATSURV_CHECKED") == "1"
BUILD = Path("build/checked" if CHECKED else "build/cython")
# STATSURV_UNOPTIMIZED=1 builds several times faster, for checking the packaging.
LEVEL = "-O0" if os.environ.get("STATSURV_UNOPTIMIZED") == "1" else "-O3"
# Nothing here changes a result or ties the wheel to one processor.
FLAGS = [] if sys.platform == "win32" else [LEVEL, "-g0", "-fno-math-errno"]

extensions = [
    Extension(
        f"statsurv._core.{source.stem}",
        [source.as_posix()],
        include_dirs=[CORE.as_posix()],
        extra_compile_args=FLAGS,
    )
    for source in sorted(CORE.glob("*.pyx"))
]
# Cython's support for memoryviews is most of each kernel's C, so it is compiled once for all.
SHARED = "statsurv._core._cython"
extensions.append(Extension(SHARED, [(BUILD / "_cython.c").as_posix()], extra_compile_args=FLAGS))

setup(
    ext_modules=cythonize(
        extensions,
        build_dir=BUILD.as_posix(),
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
