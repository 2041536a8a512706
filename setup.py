"""Builds the native kernels. They do not link against torch, and the package runs without them."""

import os
import sys
from glob import glob

from setuptools import Extension, setup

# GSBOG_STRICT=1 turns warnings, and a failed build, into errors.
STRICT = os.environ.get("GSBOG_STRICT") == "1"
# Apple's compiler has no OpenMP runtime: the kernels then run on one thread.
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
WARNINGS = ["-Wall", "-Wextra", *(["-Werror"] if STRICT else [])]

setup(
    ext_modules=[
        Extension(
            "torch_gsbog._cpu",
            sources=sorted(glob("csrc/cpu/*.cpp")),
            depends=sorted(glob("csrc/**/*.h", recursive=True)),
            include_dirs=["csrc"],
            extra_compile_args=FLAGS + WARNINGS + OPENMP,
            extra_link_args=OPENMP,
            py_limited_api=True,
            optional=not STRICT,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
