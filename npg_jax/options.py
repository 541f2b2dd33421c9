"""Settings that a config can give. Imports no JAX, so that a bad config is refused quickly."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """A setting of a policy that a config can give and sweep."""

    default: float | str | None = None
    low: float = -1e30
    high: float = 1e30
    whole: bool = False
    static: bool = False
    """Whether it fixes shapes or code, so that each value compiles anew."""
    choices: tuple[str, ...] = ()
    inherits: str | None = None
    """The setting whose value is this one's default."""
