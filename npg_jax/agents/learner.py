"""A learner: one firm's estimator of demand, and the belief that it forms from the estimate.

The paper's two players share one learner. Under unequal information each has their own, and so does
each of several retailers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from npg_jax.agents import lnpg
from npg_jax.agents.beliefs import point_belief
from npg_jax.agents.estimators import Estimate, Row
from npg_jax.agents.parts import (
    BelievedDemand,
    BoundEstimator,
    BoundPart,
    Evidence,
    Params,
    as_vector,
)
from npg_jax.agents.sigma_and_censoring import SigmaAndCensoring
from npg_jax.market.counts import as_continuous
from npg_jax.market.demand import DemandModel
from npg_jax.market.market import Context, Observation, Trade
from npg_jax.numerics.arrays import PyTree, Real, computed_once
from npg_jax.numerics.draws import Stream

EarlierSale = Callable[[Array], tuple[Context, Observation]]
"""A function from an index to that round of a policy's `history`."""


class LearnerState(NamedTuple):
    """The states of a learner's estimator and of its belief."""

    estimator: PyTree
    belief: PyTree


@dataclass(frozen=True)
class Learner:
    """An estimator of demand, and the belief that is formed from its estimate."""

    params: Params
    features: int
    """The number of features that the learner uses, which is 0 if its policy ignores them."""
    estimator: BoundEstimator | SigmaAndCensoring
    assumes_noise: bool
    """Whether the learner acts on the estimator's `assumed_noise`, in place of its model's own."""
    belief: BoundPart[Evidence, tuple[Real, Real] | BelievedDemand]
    starts_cold: bool
    """Whether the learner has no opening, and so may have to act before it has any data."""
    forgetting: Real | None
    """The factor on the earlier rows' weights when a row enters, or None if it is always 1."""
    sigma_scale: float | None = None
    """The factor from the estimated noise of its rows to the scenario's σ, unless that is 1."""

    def init(self, earlier_sale: EarlierSale) -> LearnerState:
        """Read the history. All learners see the same sales, as far as their histories go."""

        def read(index: Array, state: PyTree) -> PyTree:
            context, seen = earlier_sale(index)
            row = self._row(context.features, seen, enters=jnp.asarray(True))
            return self.estimator.fold(self.estimator.update(state, row))

        state, history = self.estimator.init(), self.params.history
        if not isinstance(history, int) or history:
            state = lax.fori_loop(0 * history, history, read, state)
        return LearnerState(state, self.belief.init())

    def estimate(self, state: LearnerState, features: Sequence[Array]) -> tuple[Estimate, Real]:
        """Return the estimated line at these features, and σ or its estimate."""
        fit = self.estimator.fit(state.estimator, features[: self.features])
        estimate, sigma = fit.estimate, self.params.sigma if fit.sigma is None else fit.sigma
        if self.sigma_scale and fit.sigma is not None:
            sigma = self.sigma_scale * sigma
        if (fixed := self.params.terms.fixed_price) is not None:
            estimate = estimate.flat_at(fixed)
        elif self.starts_cold:
            # A belief is kept near the prices tried, which with none would hold every price at 0.
            top_price = jnp.where(estimate.top_price > 0, estimate.top_price, self.params.price_max)
            estimate = estimate._replace(top_price=top_price)
        return estimate, sigma

    def demand(self, state: LearnerState, now: Context, plans: bool = False) -> DemandModel:
        """Return the model that turns the learner's belief into prices and orders.

        Under counts, a supplier who `plans` expects the order for normal noise of their variance.
        """
        if not (self.assumes_noise and isinstance(self.estimator, SigmaAndCensoring)):
            return self.params.demand
        noise = self.estimator.assumed_noise(state.estimator, now.features[: self.features])
        return self.params.demand.with_noise(as_continuous(noise) if plans else noise)

    def believe(
        self, state: LearnerState, last: Trade, now: Context
    ) -> tuple[LearnerState, BelievedDemand]:
        """Show the belief its evidence, and return the curve that it chooses."""
        features, norm = now.features[: self.features], None
        if features:  # The optimism uses this root several times.
            norm = computed_once(jnp.sqrt(1 + sum(x * x for x in features)))
        estimate, sigma = self.estimate(state, features)
        evidence = Evidence(
            round=now.round + self.params.history,
            estimate=estimate,
            last=last,
            random=now.draws(Stream.BELIEF),
            features=as_vector(features),
            log_volume=cast(Real, self.estimator.fit(state.estimator, features).log_volume),
        )
        kept, believed = self.belief.step(state.belief, evidence, sigma=sigma, feature_norm=norm)
        if not isinstance(believed, BelievedDemand):  # A user's belief returns only θ.
            params = replace(self.params, sigma=sigma, feature_norm=norm)
            believed = point_belief(params, estimate, *believed)
        return state._replace(belief=kept), believed

    def learn(
        self,
        state: LearnerState,
        believed: BelievedDemand,
        seen: Observation,
        is_opening: Array,
        now: Context,
    ) -> LearnerState:
        """Give the estimator the round. Rounds of the opening enter whatever their price."""
        enters = is_opening | lnpg.enters_estimate(self.params, believed, seen.trade)
        if self.starts_cold:  # At first there is no line to judge a price by.
            rows = self.estimator.fit(state.estimator, now.features[: self.features]).rows
            enters |= rows < 2 + self.features
        if seen.bound is not None:
            # A round with nothing for sale shows no demand, and a sold-out rung is played again.
            enters &= (seen.trade.available > 0) & ~(is_opening & (seen.bound > 0))
            enters = computed_once(enters)  # Every sum of the estimator uses it.
        row = self._row(now.features, seen, enters)._replace(round=now.round, is_opening=is_opening)
        earlier = state.estimator
        if self.forgetting is not None:
            kept = jnp.where(enters & ~is_opening, self.forgetting, 1.0)
            earlier = self.estimator.forget(earlier, kept)
        return state._replace(estimator=self.estimator.update(earlier, row))

    def _row(self, features: Sequence[Array], seen: Observation, enters: Array) -> Row:
        price = seen.trade.retail_price
        if self.params.terms.fixed_price is not None:  # The regression's θ̂0 is then mean demand.
            price = jnp.zeros(())
        return Row(features[: self.features], price, seen.reading, enters, bound=seen.bound)
