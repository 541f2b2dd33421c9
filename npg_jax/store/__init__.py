"""The results folder and its formats. Imports no JAX."""
