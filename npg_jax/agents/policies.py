"""The table of built-in policies, and how a policy's parts and options become `Players`.

To add a policy, write its parts in a file of their own, and give it a line in `POLICIES`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from npg_jax.agents import beliefs, cvp, etc, gradient, lnpg, oful, piyavskii, track, ucb
from npg_jax.agents.assumed_noise import ASSUMPTIONS
from npg_jax.agents.bisection import BISECTION
from npg_jax.agents.constant import CONSTANT
from npg_jax.agents.cover import UCB_COVER
from npg_jax.agents.elimination import ELIMINATION
from npg_jax.agents.estimators import Ridge
from npg_jax.agents.feigning import FEIGNING
from npg_jax.agents.learner import Learner
from npg_jax.agents.opening import LADDERS, Opening
from npg_jax.agents.parts import (
    Belief,
    Estimator,
    Follower,
    FollowerList,
    Leader,
    Params,
    Traits,
)
from npg_jax.agents.players import Players
from npg_jax.agents.q_learning import Q_LEARNING
from npg_jax.agents.regression import REGRESSION
from npg_jax.agents.sigma_and_censoring import SigmaAndCensoring
from npg_jax.market.demand import RULES, Rule
from npg_jax.market.noise import NORMAL, Noise
from npg_jax.market.options import ADDED_LATER, Option, filled
from npg_jax.market.scenario import RISK, Information

_COMMON_OPTIONS = {
    "ridge": Option(1e-6, low=1e-12, high=1e12, meaning="The penalty λ of the ridge regression."),
    "opening": Option(
        choices=tuple(LADDERS),
        static=True,
        meaning="The ladder of prices that is played in the first rounds.",
        **ADDED_LATER,
    ),
    "history": Option(
        0,
        low=0,
        high=1e6,
        whole=True,
        meaning="The number of earlier sales that the estimate starts with.",
        **ADDED_LATER,
    ),
    "forgetting": Option(
        1.0,
        low=0.01,
        high=1,
        meaning="The factor on the weights of all earlier rounds, whenever one enters the estimate "
        "after the opening.",
        **ADDED_LATER,
    ),
    "censoring": Option(
        "tobit",
        choices=("tobit", "ignore"),
        static=True,
        meaning="Whether a round that sold out counts as a bound on demand, or as demand.",
        **ADDED_LATER,
    ),
    "assumed_noise": Option(
        "known",
        choices=ASSUMPTIONS,
        static=True,
        meaning="The [noise](noise.md#what-the-players-assume) that the retailer orders by, and "
        "that the supplier plans against.",
        **ADDED_LATER,
    ),
    "use_features": Option(
        True,
        is_flag=True,
        static=True,
        meaning="Whether the players look at the scenario's features.",
        **ADDED_LATER,
    ),
    "informed_follower": Option(
        False,
        is_flag=True,
        static=True,
        meaning="Whether the retailer acts on the true market once the opening is over.",
        **ADDED_LATER,
    ),
    "order_noise": Option(
        0.0,
        low=0,
        high=1e15,
        meaning="The standard deviation of normal noise that is added to the retailer's order.",
        **ADDED_LATER,
    ),
    "price_noise": Option(
        0.0,
        low=0,
        high=1,
        is_share=True,
        meaning="The standard deviation of normal noise in each retailer's price, as a share of "
        "that price.",
        **ADDED_LATER,
    ),
    "risk": RISK,
    "anticipate": Option(
        False,
        is_flag=True,
        static=True,
        meaning="Whether the supplier, and the benchmark of her regret, [answer this policy's own "
        "retailer](own-policies.md#a-supplier-who-answers-your-retailer).",
        **ADDED_LATER,
    ),
    "rivals": Option(
        may_be_none=True,
        choices=("compete", "ignore"),
        static=True,
        meaning="Whether each of [several retailers](retailers.md) allows for the others' prices. "
        "By default he does, except that a learner cannot under logit demand.",
        **ADDED_LATER,
    ),
    "deviate_at": Option(
        0,
        low=0,
        high=10**8,
        whole=True,
        static=True,
        meaning="The round in which the first of several retailers is forced to his best one-round "
        "answer, as a [test for collusion](retailers.md#the-test-for-collusion). With 0 he "
        "never is.",
        **ADDED_LATER,
    ),
}
# At these values no code is compiled in.
_SWITCHED_OFF = {"forgetting": 1, "order_noise": 0, "price_noise": 0, "risk": 1}
_KAPPA = Option(low=0, high=1e12, inherits="kappa")
_HISTORY = replace(
    _COMMON_OPTIONS["history"], omits_default=False, gives_way=False, inherits="history"
)
_UNEQUAL_OPTIONS = {
    "leader_kappa": replace(_KAPPA, meaning="The scale κ of the supplier's own ball."),
    "follower_kappa": replace(_KAPPA, meaning="The scale κ of the retailer's own ball."),
    "leader_history": replace(_HISTORY, meaning="The earlier sales that the supplier knows."),
    "follower_history": replace(_HISTORY, meaning="The earlier sales that the retailer knows."),
}
_ASSUMED_RULE = {"leader_assumes": Option("riskless", choices=RULES, static=True)}


@dataclass(frozen=True)
class Policy:
    """How both players play. The defaults are LNPG."""

    belief: Belief = lnpg.OPTIMISTIC
    leader: Leader = lnpg.STACKELBERG
    follower: Follower | FollowerList = lnpg.MYOPIC
    opening: str = "ladder"
    unequal: bool = False
    """Whether each player keeps a separate estimate (section 3.5)."""
    estimator: Estimator = REGRESSION
    is_reference: bool = False
    """Whether tables show the policy beside the learners, and do not rank it among them."""

    @property
    def options_by_owner(self) -> dict[str, Mapping[str, Option]]:
        """The options that each part declares, and those of the policy as a whole."""
        opening = replace(_COMMON_OPTIONS["opening"], default=self.opening)
        common = _COMMON_OPTIONS | {"opening": opening}
        if not self.estimator.forget:
            del common["forgetting"]
        return {
            "opening and estimate": common,
            "estimator": self.estimator.declared_options,
            "belief": self.belief.declared_options,
            "follower": self.follower.declared_options,
            "leader": self.leader.declared_options,
            "unequal information": _UNEQUAL_OPTIONS if self.unequal else {},
            "assumed follower": _ASSUMED_RULE if self.follower.is_own else {},
        }

    @cached_property
    def options(self) -> dict[str, Option]:
        """All the options that the policy takes, by name."""
        return {k: x for declared in self.options_by_owner.values() for k, x in declared.items()}

    @property
    def histories(self) -> tuple[str, ...]:
        """The names of the options that give a number of earlier sales."""
        return ("history", "leader_history", "follower_history") if self.unequal else ("history",)

    @property
    def can_forget(self) -> bool:
        """Whether the policy has the built-in option `forgetting`, and not a user's or none."""
        return self.options.get("forgetting") is _COMMON_OPTIONS["forgetting"]

    def switched_off(self, options: Mapping[str, Any]) -> list[str]:
        """Return the built-in numeric options that have no effect at these values.

        An option that is left out counts as having an effect.
        """
        return [
            name
            for name, idle in _SWITCHED_OFF.items()
            if self.options.get(name) is _COMMON_OPTIONS[name]
            and isinstance(options.get(name), int | float)  # Otherwise it is an array, or traced.
            and options[name] == idle
        ]

    @property
    def traits(self) -> list[Traits]:
        """What each of the parts declares."""
        return [x.traits for x in (self.estimator, self.belief, self.leader, *self.followers())]

    def followers(self, retailers: int = 1) -> tuple[Follower, ...]:
        """Return the policy's follower once for each retailer, or its whole list of followers."""
        follower = self.follower
        return follower.members if isinstance(follower, FollowerList) else (follower,) * retailers

    @property
    def agent_seats(self) -> tuple[str, ...]:
        """The roles, of `leader` and `follower`, that a reinforcement-learning agent plays."""
        seats = {"leader": self.leader.traits, "follower": self.follower.traits}
        return tuple(role for role, traits in seats.items() if traits.is_seated)

    def choice(self, name: str, options: Mapping[str, Any]) -> Any:
        """Return a common option's value, or its default if a user's option has taken its name."""
        common = self.options_by_owner["opening and estimate"][name]
        return options[name] if self.options[name].gives_way else common.default

    def rule(self, options: Mapping[str, Any]) -> Rule:
        """Return the rule of the retailer whose equilibrium regret is measured against."""
        return options.get("leader_assumes" if self.follower.is_own else "follower", "riskless")

    def is_cautious(self, options: Mapping[str, Any]) -> bool:
        """Tell whether the built-in option `risk` changes the retailer's order."""
        return self.options["risk"] is RISK and "risk" not in self.switched_off(options)

    def has_other_retailer(self, options: Mapping[str, Any]) -> bool:
        """Tell whether the retailer, if he knew demand, would still not follow the `rule`."""
        is_private = self.follower.is_own or self.follower.traits.is_private
        return is_private or self.is_cautious(options)

    def posts_best_offer(self, options: Mapping[str, Any]) -> bool:
        """Tell whether the supplier knows all that the benchmark does, and may post any price."""
        leader, expects = self.leader.traits, options.get("leader_assumes")
        knows_retailer = self.choice("anticipate", options) or expects == self.rule(options)
        knows_noise = self.choice("assumed_noise", options) == "known"
        is_free = leader.uses_model and not leader.uses_price_grid
        return is_free and self.belief.traits.is_told_truth and knows_noise and knows_retailer

    def players(
        self,
        known: Mapping[str, object],
        truth: Mapping[str, object],
        information: Information,
        noise: Noise,
        options: Mapping[str, object],
        follower: Follower,
    ) -> Players:
        """Build the players of one game.

        Args:
            known: The fields of `Params` that the scenario gives.
            truth: The fields of `OracleParams` that tell the true market. Only the oracle, an
                informed retailer and a Q-learner are given them.
            information: What the market shows the players.
            noise: The kind of noise. If that is not additive, it holds any σ that they are told.
            options: The value of each of the policy's options.
            follower: The part that plays the retailer, or the one of several that is meant.

        Returns:
            The players, whose every part has its `params`.
        """
        ladder = LADDERS[self.choice("opening", options)]
        anticipates = self.choice("anticipate", options)
        if anticipates and "leader_assumes" in self.leader.declared_options:
            options = {**options, "leader_assumes": self.rule(options)}
        features = information.features if self.choice("use_features", options) else 0
        uses_tobit = self.choice("censoring", options) == "tobit" and not information.sees_demand
        assumption = self.choice("assumed_noise", options)
        # The oracle's model has the true noise already.
        is_modelled = assumption == "known" and self.belief.traits.is_told_truth
        is_usual = noise is NORMAL and assumption in ("known", "normal")
        if not self.belief.traits.is_unit_free:
            known = {**known, "price_unit": 1.0}
        if self.belief.traits.is_told_truth:
            known = {**known, **truth}
        in_use: dict[str, Any] = {
            name: options[name]
            for name in _SWITCHED_OFF.keys() - self.switched_off(options)
            if self.options.get(name) is _COMMON_OPTIONS[name]
        }
        forgets = "forgetting" in in_use

        def learner(**own: object) -> Learner:
            params = filled(Params, {**options, **known, **own})
            for_estimator = {
                "feature_count": features,
                "knows_sigma": information.knows_sigma,
                "uses_tobit": uses_tobit,
                "is_weighted": uses_tobit or forgets,
                "penalty": Ridge(params.ridge, params.ridge * params.price_unit**2),
            }
            estimator = self.estimator.bind({**known, **own, **for_estimator}, options)
            is_enough = information.knows_sigma and not uses_tobit and is_usual
            extended = SigmaAndCensoring(estimator, forgets, noise, assumption)
            return Learner(
                params=params,
                features=features,
                estimator=estimator if is_enough else extended,
                assumes_noise=not (is_usual or is_modelled),
                belief=self.belief.bind({**known, **own}, options),
                starts_cold=not (ladder or self.belief.traits.is_told_truth),
                forgetting=in_use.get("forgetting"),
            )

        learners: tuple[Learner, ...] = (learner(),)
        if self.unequal:
            learners = tuple(
                learner(kappa=options[f"{player}_kappa"], history=options[f"{player}_history"])
                for player in ("follower", "leader")
            )
        opening = ladder and Opening(ladder, information, known["fixed_price"] is not None)
        is_plain = follower.traits.plays_best_response and not self.has_other_retailer(options)
        return Players(
            params=filled(Params, {**options, **known}),
            learners=learners,
            leader=self.leader.bind(known, options),
            follower=follower.bind(
                {**known, **truth} if follower.traits.chooses_only_price else known, options
            ),
            rule=self.rule(options),
            opening=opening,
            truth=filled(beliefs.OracleParams, {**options, **known, **truth}),
            informed=self.choice("informed_follower", options),
            order_noise=in_use.get("order_noise"),
            price_noise=in_use.get("price_noise"),
            risk=in_use.get("risk"),
            anticipates=anticipates,
            needs_search=anticipates and not is_plain,
            with_contract=None,
            solved_offer=None,
        )


POLICIES = {
    "lnpg": Policy(),
    "ucb": Policy(leader=ucb.UCB),
    "oful": Policy(oful.ELLIPSOID, oful.SEARCHING, oful.JOINT_OPTIMIST),
    "unequal": Policy(unequal=True),
    "cvp": Policy(beliefs.GREEDY, follower=cvp.DITHERING, opening="quick"),
    "greedy": Policy(beliefs.GREEDY),
    "thompson": Policy(beliefs.THOMPSON),
    "oracle": Policy(beliefs.ORACLE, beliefs.OFF_GRID, opening="none", is_reference=True),
    "ucb_viable": Policy(leader=ucb.VIABLE_UCB),
    "etc": Policy(leader=etc.ETC),
    "piyavskii": Policy(leader=piyavskii.PIYAVSKII),
    "gradient": Policy(leader=gradient.GRADIENT),
    "track": Policy(
        track.FALLING_LINE, follower=track.PROBING, opening="quick", estimator=track.KALMAN_MIXTURE
    ),
    # These never look above the viable price, so an opening that ends early is a lasting loss.
    "elimination": Policy(leader=ELIMINATION, opening="thorough"),
    "bisection": Policy(leader=BISECTION, opening="thorough"),
    "ucb_cover": Policy(leader=UCB_COVER, opening="thorough"),
}
FURTHER_PARTS: dict[str, dict[str, Any]] = {
    "leader": {"constant": CONSTANT},
    "follower": {"feigning": FEIGNING, "q_learning": Q_LEARNING},
}
"""The built-in parts that no policy of the table has, by role and name."""


def built_in_parts(role: str) -> dict[str, Any]:
    """Return the parts that can fill a role, each under the name of any policy that has it."""
    parts = {name: getattr(policy, role) for name, policy in POLICIES.items()}
    return parts | FURTHER_PARTS.get(role, {})
