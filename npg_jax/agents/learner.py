"""An estimate of demand, and the belief that is formed from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents import beliefs, tobit
from npg_jax.agents.estimator import Estimate, Estimator, Row
from npg_jax.agents.params import Params
from npg_jax.agents.parts import BelievedDemand, Bound, Evidence, vector
from npg_jax.market.market import Context, Observation, Trade
from npg_jax.market.scenario import Information
from npg_jax.numerics.arrays import Real, computed_once
from npg_jax.numerics.draws import Stream
from npg_jax.numerics.sums import Sum

EarlierSale = Callable[[Array], tuple[Context, Observation]]


class Knowledge(NamedTuple):
    sample: Any
    """The estimator's state."""
    residuals: Sum | None
    """Their sum of squares, if σ is unknown. As a difference of two sums it would cancel."""
    discounts: Sum | None
    """How many fewer residuals than rows there are, if rounds can be censored."""
    belief: Any
    """The belief's own state."""


@dataclass(frozen=True)
class Learner:
    params: Params
    information: Information
    estimator: Estimator
    belief: Bound[Evidence, tuple[Real, Real] | BelievedDemand]
    uses_tobit: bool
    starts_cold: bool
    """Whether it must act with no opening, and so perhaps with no observation at all."""

    def init(self, earlier_sale: EarlierSale) -> Knowledge:
        """All learners read the same earlier sales, so a shorter history is part of a longer."""

        def observe(index: Array, known: Knowledge) -> Knowledge:
            context, observation = earlier_sale(index)
            features = context.features[: self.information.features]
            return self.settle(self._observe(known, features, observation, jnp.asarray(True)))

        residuals, history = (
            None if self.information.knows_sigma else Sum.zero(),
            self.params.history,
        )
        discounts = Sum.zero() if residuals and self.uses_tobit else None
        knowledge = Knowledge(self.estimator.empty(), residuals, discounts, None)
        if not isinstance(history, int) or history:
            knowledge = lax.fori_loop(0 * history, history, observe, knowledge)
        return knowledge._replace(belief=self.belief.init())

    def sigma(self, knowledge: Knowledge) -> Real:
        """σ, or its estimate."""
        if knowledge.residuals is None:
            return self.params.sigma
        sample, features = knowledge.sample, self.information.features
        penalties = self.estimator.ridge.penalties(features)
        theta = self.estimator.coefficients(sample)
        penalty = sum(weight * x * x for weight, x in zip(penalties, theta, strict=True))
        seen = sample.rows.astype(float) - (
            knowledge.discounts.value if knowledge.discounts else 0.0
        )
        freedom = jnp.maximum(seen - features - 2, 1)
        variance = jnp.maximum(knowledge.residuals.value - penalty, 1e-30) / freedom
        return computed_once(
            jnp.minimum(jnp.sqrt(variance), self.params.hypothesis.family.highest_sigma)
        )

    def estimate(self, knowledge: Knowledge, features: Sequence[Array]) -> Estimate:
        estimate = self.estimator.estimate(knowledge.sample, features)
        if not self.information.knows_sigma:
            bias = self.params.hypothesis.family.reading_bias(self.sigma(knowledge))
            estimate = estimate._replace(theta0=estimate.theta0 - bias)
        if not self.starts_cold:
            return estimate
        # Beliefs are kept near the prices tried, which with none would hold every price at zero.
        top_price = jnp.where(estimate.top_price > 0, estimate.top_price, self.params.price_max)
        return estimate._replace(top_price=top_price)

    def believe(
        self, knowledge: Knowledge, last: Trade, now: Context
    ) -> tuple[Knowledge, BelievedDemand]:
        norm = (
            computed_once(jnp.sqrt(1 + sum(x * x for x in now.features))) if now.features else None
        )
        belief = self.belief.knowing(sigma=self.sigma(knowledge), feature_norm=norm)
        evidence = Evidence(
            round=now.round + self.params.history,
            estimate=self.estimate(knowledge, now.features),
            last=last,
            random=now.draws(Stream.BELIEF),
            features=vector(now.features),
            log_volume=self.estimator.log_volume(knowledge.sample),
        )
        state, verdict = belief.step(knowledge.belief, evidence)
        if not isinstance(verdict, BelievedDemand):
            params = self.params.knowing(sigma=self.sigma(knowledge), feature_norm=norm)
            verdict = beliefs.certain(params, evidence.estimate, *verdict)
        return knowledge._replace(belief=state), verdict

    def learn(
        self,
        knowledge: Knowledge,
        outlook: BelievedDemand,
        observation: Observation,
        is_opening: Array,
        now: Context,
    ) -> Knowledge:
        """Let the round into the estimate, unless its price seems to be above the choke price.

        There demand is off the line, and one such point would bias the fit for good. The rule does
        not look at demand, so it adds no selection bias.
        """
        (curve, region), trade = outlook, observation.trade
        enters = is_opening | self.params.hypothesis.is_informative(
            region.theta0, region.theta1, curve, trade.wholesale_price, trade.retail_price
        )
        if self.starts_cold:  # At first there is no line to judge by.
            enters |= knowledge.sample.rows < 2 + self.information.features
        if observation.bound is not None:  # A rung that sold out is played again with more stock.
            enters = computed_once(
                enters & (trade.order > 0) & ~(is_opening & (observation.bound > 0))
            )
        return self._observe(knowledge, now.features, observation, enters)

    def settle(self, knowledge: Knowledge) -> Knowledge:
        sample, residuals, discounts, belief = knowledge
        sums = residuals and residuals.fold(), discounts and discounts.fold()
        return Knowledge(self.estimator.settle(sample), *sums, belief)

    def _observe(
        self, known: Knowledge, features: Sequence[Array], observation: Observation, enters: Array
    ) -> Knowledge:
        price = observation.trade.retail_price
        estimate = self.estimator.estimate(known.sample, features)
        row = Row(features, price, observation.reading, enters)
        predicted = estimate.theta0 - estimate.theta1 * price
        surprise, leverage = row.reading - predicted, estimate.leverage(price)
        if self.uses_tobit and observation.bound is not None:
            stand_in = tobit.censored(
                surprise, leverage, self.sigma(known), observation.bound, known.sample.rows
            )
            reading = jnp.where(observation.bound == 0, row.reading, predicted + stand_in.surprise)
            row = row._replace(reading=computed_once(reading), weight=stand_in.weight)
        else:
            stand_in = tobit.seen(surprise, leverage)
        residuals = known.residuals and known.residuals.add(jnp.where(enters, stand_in.square, 0.0))
        discounts = known.discounts and known.discounts.add(
            jnp.where(enters, stand_in.discount, 0.0)
        )
        return Knowledge(
            self.estimator.observe(known.sample, row), residuals, discounts, known.belief
        )
