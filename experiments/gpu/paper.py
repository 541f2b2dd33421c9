"""Print the CPU seconds that compiling `npg sweep paper` for an A100 takes. No card is needed.

Standard output holds only the total, and standard error lists its parts.
"""

import sys

import jax

from experiments.gpu import a100
from npg_jax.errors import InputError


def main() -> None:
    """Compile every program of the paper's job, with no cache, and print the time."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        compiler = a100.SweepCompiler().follow("paper")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    for name, seconds, _ in compiler.compilations:
        print(f"{name:10}{seconds:6.2f} s", file=sys.stderr)
    print(f"{compiler.seconds:.2f}")


if __name__ == "__main__":
    main()
