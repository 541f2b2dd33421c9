"""`python -m experiments.sweep CONFIG` is `npg sweep CONFIG`."""

from npg_jax import cli

if __name__ == "__main__":
    cli.run(cli.sweep)
