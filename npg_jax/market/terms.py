"""The terms of trade: the payments that turn prices, an order and sales into both firms' profits.

The newsvendor's order, the equilibria, the players' decisions and the rewards of a round all get
their profits from here. The cost and the salvage value pass between a firm and the outside world.
Any other payment passes between the two firms, and is called a transfer. The package declares none,
and the manual's page on development says how to add one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from npg_jax.market.scenario import OUTSIDE_PAYMENTS
from npg_jax.numerics.arrays import TINY, Real, namespace

RATIO_CLIP = 1e-6
"""How near the critical ratio may come to 0 or 1. At 1, the order would be infinite."""


class Terms(NamedTuple):
    """The payments of a scenario, which both players know."""

    payments: Mapping[str, Real]
    """The amounts by scenario key. It is empty in the paper's game, so that none is compiled in."""

    @property
    def cost(self) -> Real:
        """What a unit costs the supplier to make: c."""
        return self.payments.get("cost", 0.0)

    @property
    def salvage(self) -> Real:
        """What the retailer gets for a unit that is left over: s."""
        return self.payments.get("salvage", 0.0)

    @property
    def has_transfers(self) -> bool:
        """Whether the firms pay each other anything besides the wholesale price."""
        return any(key not in OUTSIDE_PAYMENTS for key in self.payments)

    def without_transfers(self) -> "Terms":
        """Return the terms of one firm that both makes and sells the goods."""
        return Terms({key: x for key, x in self.payments.items() if key in OUTSIDE_PAYMENTS})

    def without_cost(self) -> "Terms":
        """Return these terms for goods that are free to make, so that a price is its own margin."""
        return Terms({**self.payments, "cost": 0.0})

    def sale_value(self, retail_price: Real) -> Real:
        """Return what the retailer gains by selling a unit that he would otherwise have left."""
        return retail_price - self.salvage

    def overage_cost(self, wholesale_price: Real) -> Real:
        """Return what the retailer loses on a unit that he orders and does not sell."""
        return wholesale_price - self.salvage

    def leader_profit(
        self, wholesale_price: Real, retail_price: Real, order: Real, sales: Real
    ) -> Real:
        """Return the supplier's profit in a round, (a − c)·b. Only a transfer needs the rest."""
        return (wholesale_price - self.cost) * order

    def follower_profit(
        self, wholesale_price: Real, retail_price: Real, order: Real, sales: Real
    ) -> Real:
        """Return the retailer's profit in a round, (p − s)·sales − (a − s)·b, as in (2.14).

        The profit is linear in sales, so expected sales give the expected profit.
        """
        return self.sale_value(retail_price) * sales - self.overage_cost(wholesale_price) * order

    def stockout_chance(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return one less the critical ratio: how often the retailer's best order sells out.

        It is (a − s)/(p − s). The order is found from this and not from the critical ratio itself,
        because float32 keeps more digits near 0 than near 1.
        """
        xp = namespace(wholesale_price, retail_price)
        ratio = self.overage_cost(wholesale_price) / xp.maximum(self.sale_value(retail_price), TINY)
        return xp.clip(ratio, RATIO_CLIP, 1 - RATIO_CLIP)

    def critical_ratio(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return the quantile of demand that the retailer should order, (p − a)/(p − s)."""
        return 1 - self.stockout_chance(wholesale_price, retail_price)


NO_PAYMENTS = Terms({})
"""The terms of the paper's game, in which goods cost nothing to make and leftovers are lost."""
