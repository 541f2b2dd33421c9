"""`python -m npg_jax` is `npg`."""

from npg_jax.cli import main

main()
