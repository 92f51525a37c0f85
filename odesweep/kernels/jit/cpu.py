"""The processor that kernels are compiled for, found without importing Numba."""

import os
import re
from functools import cache

from llvmlite import binding


@cache
def target() -> tuple[str, str]:
    """The CPU's name and features, with Numba's own overrides applied."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform
            features = ""
        if os.environ.get("NUMBA_ENABLE_AVX", "").strip() == "0":  # FMA and F16C would turn AVX on again
            features = re.sub(r"\+(?=avx|fma|f16c|vaes|vpclmul|xop|sha512|sm[34])", "-", features)
    return name or binding.get_host_cpu_name(), features


def register_width() -> int:
    """How many doubles one vector register holds."""
    features = target()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2
