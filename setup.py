"""The optional native solver. Where it cannot be built, the install goes on without it."""

import os
from glob import glob

from setuptools import Extension, setup

SOURCES = "drlayers/_backends/interior/native/cpp"
# No flag names a processor: the module picks its vector instructions when it runs.
FLAGS = ["-std=c++17", "-O2", "-g0", "-pthread", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
EXTRA = os.environ.get("DRLAYERS_CXXFLAGS", "").split()

setup(
    ext_modules=[
        Extension(
            "drlayers._backends.interior.native._machine",
            [f"{SOURCES}/module.cpp"],
            depends=[*sorted(glob(f"{SOURCES}/*.hpp")), f"{os.path.dirname(SOURCES)}/instructions.h"],
            extra_compile_args=FLAGS + EXTRA,
            extra_link_args=["-pthread", *EXTRA],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
