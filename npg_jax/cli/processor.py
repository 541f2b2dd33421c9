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


def _has_avx512(cpu: dict[str, str]) -> bool:
    return "avx512f" in cpu.get("flags", "")


def tune_compiler() -> None:
    """The round is long chains of dependent operations, and 32 registers can run four at once."""
    if _has_avx512(description()):
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=-force-vector-interleave=4")


def tune_sorting(length: int) -> None:
    """On AMD's Zen 4, NumPy's AVX-512 sort of long arrays is four times slower than its AVX2 one.

    NumPy reads this setting when it is imported.
    """
    cpu = description()
    is_zen_4 = (cpu.get("vendor_id"), cpu.get("cpu family")) == ("AuthenticAMD", "25")
    is_free = "NPY_ENABLE_CPU_FEATURES" not in os.environ
    if length > 256 and is_zen_4 and _has_avx512(cpu) and is_free:
        os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")
