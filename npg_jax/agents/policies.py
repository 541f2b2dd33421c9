"""The table of named policies, and how a policy's parts become players."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from npg_jax.agents import beliefs, cvp, oful
from npg_jax.agents.climb import Climber
from npg_jax.agents.estimator import Plain, Ridge
from npg_jax.agents.etc import ETC
from npg_jax.agents.followers import MYOPIC
from npg_jax.agents.gradient import GRADIENT
from npg_jax.agents.ladders import LADDERS
from npg_jax.agents.leaders.stackelberg import OFF_GRID, STACKELBERG
from npg_jax.agents.learner import Learner
from npg_jax.agents.oful import SEARCHING
from npg_jax.agents.opening import Opened
from npg_jax.agents.params import Params
from npg_jax.agents.parts import Belief, Follower, Leader
from npg_jax.agents.piyavskii import PIYAVSKII
from npg_jax.agents.players import Players
from npg_jax.agents.rotations import WithFeatures
from npg_jax.agents.ucb import UCB, VIABLE_UCB
from npg_jax.market.demand import RULES, Rule
from npg_jax.market.options import Option, filled
from npg_jax.market.scenario import Information

_HISTORY = Option(0, low=0, high=1e6, whole=True, optional=True)
_UNEQUAL_OPTIONS = {
    "leader_kappa": Option(low=0, high=1e12, inherits="kappa"),
    "follower_kappa": Option(low=0, high=1e12, inherits="kappa"),
    "leader_history": replace(_HISTORY, optional=False, inherits="history"),
    "follower_history": replace(_HISTORY, optional=False, inherits="history"),
}
_ASSUMED_RULE = {"leader_assumes": Option("riskless", choices=RULES, static=True)}


@dataclass(frozen=True)
class Policy:
    """How both players play. The defaults are LNPG."""

    belief: Belief = beliefs.OPTIMISTIC
    leader: Leader = STACKELBERG
    follower: Follower = MYOPIC
    opening: str = "ladder"
    unequal: bool = False
    """Whether each player keeps a separate estimate (section 3.5)."""

    @property
    def _common_options(self) -> dict[str, Option]:
        return {
            "ridge": Option(1e-6, low=1e-12, high=1e12),
            "opening": Option(self.opening, choices=tuple(LADDERS), static=True, optional=True),
            "history": _HISTORY,
            "censoring": Option("tobit", choices=("tobit", "ignore"), static=True, optional=True),
            "use_features": Option(True, is_flag=True, static=True, optional=True),
        }

    @property
    def options_by_owner(self) -> dict[str, Mapping[str, Option]]:
        """The options that each part declares, and those of the policy as a whole."""
        return {
            "opening and estimate": self._common_options,
            "belief": self.belief.declared_options,
            "follower": self.follower.declared_options,
            "leader": self.leader.declared_options,
            "unequal information": _UNEQUAL_OPTIONS if self.unequal else {},
            "assumed follower": _ASSUMED_RULE if self.follower.is_own else {},
        }

    @cached_property
    def options(self) -> dict[str, Option]:
        return {k: x for declared in self.options_by_owner.values() for k, x in declared.items()}

    @property
    def histories(self) -> tuple[str, ...]:
        """The options that give a number of earlier sales."""
        return ("history", "leader_history", "follower_history")[: 3 if self.unequal else 1]

    @property
    def is_oracle(self) -> bool:
        return self.belief is beliefs.ORACLE

    @property
    def is_unit_free(self) -> bool:
        """LNPG's ball is not, by its definition, and nor need a user's belief be."""
        return self.belief in (beliefs.GREEDY, beliefs.THOMPSON, oful.ELLIPSOID)

    @property
    def uses_price_grid(self) -> bool:
        return self.leader in (STACKELBERG, SEARCHING)

    def choice(self, name: str, options: Mapping[str, Any]) -> Any:
        """A common option's value, or its default if a user's option has taken its name."""
        return options[name] if self.options[name].optional else self._common_options[name].default

    def rule(self, options: Mapping[str, Any]) -> Rule:
        """The follower whose equilibrium regret is measured against."""
        return options.get("leader_assumes" if self.follower.is_own else "follower", "riskless")

    def players(
        self, known: Mapping[str, Any], information: Information, options: Mapping[str, Any]
    ) -> Opened:
        """The players, who are given what is `known` of the game and the values of the options."""
        ladder = LADDERS[self.choice("opening", options)]
        seen = (
            information
            if self.choice("use_features", options)
            else information._replace(features=0)
        )
        uses_tobit = self.choice("censoring", options) == "tobit" and not information.sees_demand

        known = {**known, "price_unit": known["price_unit"] if self.is_unit_free else 1.0}

        def learner(**own: Any) -> Learner:
            params = filled(Params, {**options, **known, **own})
            ridge = Ridge(params.ridge, params.ridge * params.price_unit**2)
            return Learner(
                params=params,
                information=seen,
                estimator=WithFeatures(ridge, seen.features)
                if seen.features
                else Plain(ridge, params.cost, uses_tobit),
                belief=self.belief.bind({**known, **own}, {**options, **own}),
                uses_tobit=uses_tobit,
                starts_cold=not (ladder or self.is_oracle),
            )

        learners = (
            [
                learner(kappa=options[f"{player}_kappa"], history=options[f"{player}_history"])
                for player in ("follower", "leader")
            ]
            if self.unequal
            else [learner()]
        )
        players = Players(
            params=filled(Params, {**options, **known}),
            learners=tuple(learners),
            leader=self.leader.bind(known, options),
            follower=self.follower.bind(known, options),
            rule=self.rule(options),
        )
        return Opened(players, ladder and Climber(ladder, information))


POLICIES = {
    "lnpg": Policy(),
    "ucb": Policy(leader=UCB),
    "oful": Policy(oful.ELLIPSOID, SEARCHING, oful.JOINT_OPTIMIST),
    "unequal": Policy(unequal=True),
    "cvp": Policy(beliefs.GREEDY, STACKELBERG, cvp.DITHERING, opening="quick"),
    "greedy": Policy(beliefs.GREEDY),
    "thompson": Policy(beliefs.THOMPSON),
    "oracle": Policy(beliefs.ORACLE, OFF_GRID, opening="none"),
    "ucb_viable": Policy(leader=VIABLE_UCB),
    "etc": Policy(leader=ETC),
    "piyavskii": Policy(leader=PIYAVSKII),
    "gradient": Policy(leader=GRADIENT),
}
