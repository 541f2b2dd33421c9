"""The entry point of `python -m npg_jax`, which is the same as the command `npg`."""

from npg_jax.cli import main

main()
