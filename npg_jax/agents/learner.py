"""An estimate of demand, and the belief that is formed from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents import beliefs, estimator
from npg_jax.agents.estimator import Estimate, Sample
from npg_jax.agents.params import Params
from npg_jax.agents.parts import Bound, Evidence, Outlook
from npg_jax.market.market import Observation, Trade
from npg_jax.numerics.arrays import Real
from npg_jax.numerics.draws import Moment, Stream


class Knowledge(NamedTuple):
    sample: Sample
    belief: Any
    """The belief's own state."""


@dataclass(frozen=True)
class Learner:
    params: Params
    belief: Bound[Evidence, tuple[Real, Real] | Outlook]
    starts_cold: bool
    """Whether it must act with no opening, and so perhaps with no observation at all."""

    def init(self, earlier_sale: Callable[[Array], Observation]) -> Knowledge:
        """All learners read the same earlier sales, so a shorter history is part of a longer."""
        sample, history = estimator.empty(), self.params.history

        def observe(index: Array, sample: Sample) -> Sample:
            observed = self._observe(sample, earlier_sale(index), jnp.asarray(True))
            return estimator.settle(observed, self.params.ridge)

        if not isinstance(history, int):
            sample = lax.fori_loop(0 * history, history, observe, sample)
        return Knowledge(sample, self.belief.init())

    def estimate(self, knowledge: Knowledge) -> Estimate:
        estimate = estimator.estimate(knowledge.sample, self.params.ridge)
        if not self.starts_cold:
            return estimate
        # Beliefs are kept near the prices tried, which with none would hold every price at zero.
        top_price = jnp.where(estimate.top_price > 0, estimate.top_price, self.params.price_max)
        return estimate._replace(top_price=top_price)

    def believe(self, knowledge: Knowledge, last: Trade, now: Moment) -> tuple[Knowledge, Outlook]:
        estimate, t = self.estimate(knowledge), now.round + self.params.history
        evidence = Evidence(t, estimate, last, now.draws(Stream.BELIEF))
        state, verdict = self.belief.step(knowledge.belief, evidence)
        if not isinstance(verdict, Outlook):
            verdict = beliefs.certain(self.params, estimate, *verdict)
        return knowledge._replace(belief=state), verdict

    def learn(
        self, knowledge: Knowledge, outlook: Outlook, observation: Observation, is_trusted: Array
    ) -> Knowledge:
        """Let the round into the estimate, unless its price seems to be above the choke price.

        There demand is off the line, and one such point would bias the fit for good. The rule does
        not look at demand, so it adds no selection bias.
        """
        (curve, region), trade = outlook, observation.trade
        enters = is_trusted | self.params.hypothesis.is_informative(
            region.theta0, region.theta1, curve, trade.wholesale_price, trade.retail_price
        )
        if self.starts_cold:
            enters |= knowledge.sample.rows < 2  # There is no line to judge by yet.
        return knowledge._replace(sample=self._observe(knowledge.sample, observation, enters))

    def settle(self, knowledge: Knowledge) -> Knowledge:
        return knowledge._replace(sample=estimator.settle(knowledge.sample, self.params.ridge))

    def _observe(self, sample: Sample, observation: Observation, enters: Array) -> Sample:
        return estimator.observe(
            sample, observation.trade.retail_price, observation.reading, enters
        )
