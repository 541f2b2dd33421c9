"""What a unit costs to make, and what one that is left over fetches."""

from typing import NamedTuple, TypeAlias

from npg_jax.numerics.arrays import Real


class Priced(NamedTuple):
    cost: Real
    salvage: Real


class Free(NamedTuple):
    """The paper's goods. It holds no array, so the round that uses it compiles no cost."""

    @property
    def cost(self) -> float:
        return 0.0

    @property
    def salvage(self) -> float:
        return 0.0


Costs: TypeAlias = Priced | Free
FREE = Free()
