"""The terms of trade: the payments that turn prices, an order and sales into both firms' profits.

The newsvendor's order, the equilibria, the players' decisions and the rewards of a round all get
their profits from here. The symbols are those of the manual's page on contracts:

- The supplier makes a unit for c, and sells it for the wholesale price a.
- The retailer sells a unit for p, salvages a leftover one for s, and pays the penalty g for each
  unit of demand that he cannot meet. These amounts pass between him and the outside world.
- A contract adds *transfers* between the two firms. The supplier takes the share r of the
  retailer's revenue, which leaves him φ = 1 − r. She refunds the share k of his loss on a leftover.
- Where goods keep, the share δ of the leftovers is his *stock* in the next round, and he pays the
  holding cost h for every leftover. Only the units that spoil are then salvaged and refunded.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from npg_jax.market.scenario import COSTS, STOCK_KEYS
from npg_jax.numerics.arrays import TINY, Real, computed_once, look_up, namespace

if TYPE_CHECKING:
    from jax import Array

RATIO_CLIP = 1e-6
"""How near the critical ratio may come to 0 or 1. At 1, the order would be infinite."""
LEAST_MARGIN = 2e-6
"""The share of the retail price below which the retailer's margin may be mere rounding."""
_OF_ONE_FIRM = (*COSTS, "shortage", "fixed_price", *STOCK_KEYS)
"""The terms that remain if one firm both makes and sells the goods."""


class Terms(NamedTuple):
    """The payments of a scenario, and any fixed retail price. Both players know them."""

    payments: Mapping[str, Real]
    """The amounts, shares and any fixed price, by scenario key.

    A key that is left out has no code compiled for it, and the paper's game has no key at all.
    """

    @property
    def cost(self) -> Real:
        """What a unit costs the supplier to make: c."""
        return self.payments.get("cost", 0.0)

    @property
    def salvage(self) -> Real:
        """What the retailer gets for a unit that is left over: s."""
        return self.payments.get("salvage", 0.0)

    @property
    def buyback(self) -> Real:
        """The share of the retailer's loss on a leftover unit that the supplier refunds: k."""
        return self.payments.get("buyback", 0.0)

    @property
    def revenue_share(self) -> Real:
        """The share of the retailer's revenue that the supplier takes: r."""
        return self.payments.get("revenue_share", 0.0)

    @property
    def shortage(self) -> Real:
        """What the retailer pays for a unit of demand that he cannot meet: g."""
        return self.payments.get("shortage", 0.0)

    @property
    def fixed_price(self) -> Real | None:
        """The price P that the retailer must charge, or None if he chooses his price."""
        return self.payments.get("fixed_price")

    @property
    def carryover(self) -> Real:
        """The share of the leftovers that the retailer can still sell in the next round: δ."""
        return self.payments.get("carryover", 0.0)

    @property
    def holding(self) -> Real:
        """What the retailer pays for each unit that is left over: h."""
        return self.payments.get("holding", 0.0)

    @property
    def has_stock(self) -> bool:
        """Whether a stock is compiled in. The share that carries over may still be 0."""
        return "carryover" in self.payments

    @property
    def has_holding(self) -> bool:
        """Whether the formulas with δ and h are compiled in, as they are if either key is used.

        They hold for δ = h = 0 too. Other markets keep the shorter formulas, which round as they
        always have.
        """
        return "holding" in self.payments

    @property
    def has_transfers(self) -> bool:
        """Whether the firms pay each other anything besides the wholesale price."""
        return any(key not in _OF_ONE_FIRM for key in self.payments)

    @property
    def has_shortage(self) -> bool:
        """Whether a penalty for unmet demand is compiled in. Its amount may still be 0."""
        return "shortage" in self.payments

    @property
    def has_only_costs(self) -> bool:
        """Whether the only terms are a cost and a salvage value."""
        return all(key in COSTS for key in self.payments)

    def without_transfers(self) -> "Terms":
        """Return the terms of one firm that both makes and sells the goods."""
        return Terms({key: x for key, x in self.payments.items() if key in _OF_ONE_FIRM})

    # Prices.

    def effective_price(self, wholesale_price: Real) -> Real:
        """Return w = a/φ, the retail price at which the retailer breaks even on a unit sold.

        He sets his price as he would without a contract, at the wholesale price w.
        """
        return wholesale_price * (1 / (1 - self.revenue_share))

    def wholesale_price(self, effective_price: Real) -> Real:
        """Return a = φ·w, the wholesale price that has this effective price."""
        return (1 - self.revenue_share) * effective_price

    def retail_price(self, chosen: Real) -> Real:
        """Return the price that is charged: the fixed price if there is one, or else `chosen`."""
        # Adding 0 gives the result the shape of `chosen`, and keeps a NaN in it from being hidden.
        return chosen if self.fixed_price is None else self.fixed_price + 0 * chosen

    def has_margin(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return whether φ·p > a. If it is not, the retailer orders nothing.

        Under a penalty or a fixed price, his order drops to zero all at once there. So rounding
        must not decide whether he trades at a wholesale price of φ·p.
        """
        least = retail_price if self.has_only_costs else retail_price * (1 - LEAST_MARGIN)
        return least > self.effective_price(wholesale_price)

    # The newsvendor's ratio.

    def sale_value(self, retail_price: Real) -> Real:
        """Return φ·(p − s), the revenue that the retailer gains by selling a leftover unit."""
        return (1 - self.revenue_share) * (retail_price - self.salvage)

    def refund(self, wholesale_price: Real) -> Real:
        """Return k·(a − φ·s), which the supplier pays the retailer for each unit that spoils."""
        if "buyback" not in self.payments:
            return 0.0
        return self.buyback * (wholesale_price - (1 - self.revenue_share) * self.salvage)

    def overage_cost(self, wholesale_price: Real) -> Real:
        """Return o = (1 − δ)·(1 − k)·(a − φ·s) + h, the retailer's loss on a unit too many.

        A unit that carries over loses him only the holding cost, since it saves him buying one.
        """
        loss = (1 - self.buyback) * (wholesale_price - (1 - self.revenue_share) * self.salvage)
        return (1 - self.carryover) * loss + self.holding if self.has_holding else loss

    def mismatch_cost(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return o + u, where u = φ·p − a + g is the retailer's loss on a unit too few."""
        if self.has_holding:
            margin = (1 - self.revenue_share) * retail_price - wholesale_price
            return self.overage_cost(wholesale_price) + margin + self.shortage
        return self.sale_value(retail_price) - self.refund(wholesale_price) + self.shortage

    def stockout_chance(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return one less the critical ratio: how often the retailer's best order sells out.

        It is o/(o + u), which is a/p in the paper's game. The order is found from this and not from
        the critical ratio itself, because float32 keeps more digits near 0 than near 1.
        """
        both = self.mismatch_cost(wholesale_price, retail_price)
        xp = namespace(wholesale_price, both)
        ratio = self.overage_cost(wholesale_price) / xp.maximum(both, TINY)
        return xp.clip(ratio, RATIO_CLIP, 1 - RATIO_CLIP)

    def critical_ratio(self, wholesale_price: Real, retail_price: Real) -> Real:
        """Return the quantile of demand that the retailer should order, u/(o + u)."""
        return 1 - self.stockout_chance(wholesale_price, retail_price)

    # Profits. They are linear in sales and unmet demand, so expected values give expected profits.
    # `stock` is what the retailer had before his order arrived.

    def leader_profit(
        self, wholesale_price: Real, retail_price: Real, order: Real, sales: Real, stock: Real = 0.0
    ) -> Real:
        """Return the supplier's profit, (a − c)·b + r·revenue − k·(a − φ·s)·spoiled."""
        profit = (wholesale_price - self.cost) * order
        if not self.has_transfers:
            return profit
        spoiled = (
            (1 - self.carryover) * (stock + order - sales) if self.has_stock else order - sales
        )
        revenue = retail_price * sales + self.salvage * spoiled
        return profit + self.revenue_share * revenue - self.refund(wholesale_price) * spoiled

    def follower_profit(
        self,
        wholesale_price: Real,
        retail_price: Real,
        order: Real,
        sales: Real,
        unmet: Real = 0.0,
        stock: Real = 0.0,
    ) -> Real:
        """Return the retailer's profit, φ·revenue − a·b + k·(a − φ·s)·spoiled − h·left − g·unmet.

        In the paper's game this is p·sales − a·b, as in (2.14).
        """
        if self.has_holding:
            his_share, left = 1 - self.revenue_share, stock + order - sales
            if_spoiled = his_share * self.salvage + self.refund(wholesale_price)
            per_leftover = (1 - self.carryover) * if_spoiled - self.holding
            profit = (
                his_share * retail_price * sales - wholesale_price * order + per_leftover * left
            )
        else:
            gain = self.sale_value(retail_price) - self.refund(wholesale_price)
            profit = gain * sales - self.overage_cost(wholesale_price) * order
        return profit - self.shortage * unmet if self.has_shortage else profit

    def in_long_run(self, base_stock: Real, sales: Real) -> tuple[Real, Real]:
        """Return the mean order and the mean stock of a retailer who has these mean sales.

        He orders up to the same base stock in every round, and so buys what he sold or what
        spoiled. If nothing carries over, his order is the base stock.
        """
        if not self.has_stock:
            return base_stock, 0.0
        stock = self.carryover * (base_stock - sales)
        return sales + (1 - self.carryover) * (base_stock - sales), stock


NO_PAYMENTS = Terms({})
"""The terms of the paper's game, in which goods cost nothing to make and leftovers are lost."""


class Menu(NamedTuple):
    """The contracts that the supplier can offer. Each array has one entry for each contract."""

    buyback: Real
    revenue_share: Real

    @property
    def size(self) -> int:
        """The number of contracts."""
        return np.size(self.buyback)

    def index_of(self, number: Real) -> "Array":
        """Return the index of a contract that is nearest to any number."""
        xp = namespace(self.buyback)
        return xp.clip(xp.round(number), 0, self.size - 1).astype(np.int32)

    def terms(self, usual: Terms, index: Real) -> Terms:
        """Return the usual terms, with the contract that has this index in place of their own."""
        if self.size == 1:
            return usual
        # A look-up is costly, and the rest of the round uses these two throughout.
        shares = computed_once(tuple(look_up(entries, index) for entries in self))
        return Terms({**usual.payments, **dict(zip(self._fields, shares, strict=True))})
