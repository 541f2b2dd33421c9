"""What the command line needs to know of the CPU, before NumPy and JAX are imported."""

import os
import platform
import re
from pathlib import Path


def description() -> dict[str, str]:
    """The first core's model and features, where the system lists them."""
    listing = Path("/proc/cpuinfo")
    text = listing.read_text().partition("\n\n")[0] if listing.exists() else ""
    fields = re.findall(r"(?m)^(vendor_id|cpu family|model name|flags|Features)\s*: (.*)", text)
    return {"machine": platform.machine(), **dict(fields)}


def tune() -> None:
    """Settings for CPUs with AVX-512 that can be made only through the environment."""
    cpu = description()
    if "avx512f" not in cpu.get("flags", ""):
        return
    # The round is long chains of dependent operations, and 32 registers can run four at once.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=-force-vector-interleave=4")
    # On AMD's Zen 4, NumPy's AVX-512 sort is four times slower than its AVX2 one.
    is_zen_4 = (cpu.get("vendor_id"), cpu.get("cpu family")) == ("AuthenticAMD", "25")
    if is_zen_4 and "NPY_ENABLE_CPU_FEATURES" not in os.environ:
        os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")
