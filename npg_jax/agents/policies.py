"""The table of named policies."""

from dataclasses import dataclass

from npg_jax.agents import beliefs, cvp, oful
from npg_jax.agents.followers import MYOPIC
from npg_jax.agents.leaders.etc import ETC
from npg_jax.agents.leaders.gradient import GRADIENT
from npg_jax.agents.leaders.piyavskii import PIYAVSKII
from npg_jax.agents.leaders.searching import SEARCHING
from npg_jax.agents.leaders.stackelberg import OFF_GRID, STACKELBERG
from npg_jax.agents.leaders.ucb import UCB, VIABLE_UCB
from npg_jax.agents.openings import NO_OPENING, STEADY, Opening
from npg_jax.agents.parts import Belief, Follower, Leader
from npg_jax.options import Option

_UNEQUAL_OPTIONS = {
    "leader_kappa": Option(low=0, high=1e12, inherits="kappa"),
    "follower_kappa": Option(low=0, high=1e12, inherits="kappa"),
    "leader_history": Option(0, low=0, high=1e6, whole=True),
    "follower_history": Option(0, low=0, high=1e6, whole=True),
}


@dataclass(frozen=True)
class Policy:
    """How both players play. The defaults are LNPG."""

    belief: Belief = beliefs.OPTIMISTIC
    leader: Leader = STACKELBERG
    follower: Follower = MYOPIC
    opening: Opening = STEADY
    unequal: bool = False
    """Whether each player keeps a separate estimate (section 3.5)."""

    @property
    def options(self) -> dict[str, Option]:
        return {
            "ridge": Option(1e-6, low=1e-12, high=1e12),
            **self.belief.options,
            **self.follower.options,
            **self.leader.options,
            **(_UNEQUAL_OPTIONS if self.unequal else {}),
        }


POLICIES = {
    "lnpg": Policy(),
    "ucb": Policy(leader=UCB),
    "oful": Policy(oful.ELLIPSOID, SEARCHING, oful.JOINT_OPTIMIST),
    "unequal": Policy(unequal=True),
    "cvp": Policy(beliefs.GREEDY, STACKELBERG, cvp.DITHERING, cvp.QUICK),
    "greedy": Policy(beliefs.GREEDY),
    "thompson": Policy(beliefs.THOMPSON),
    "oracle": Policy(beliefs.ORACLE, OFF_GRID, opening=NO_OPENING),
    "ucb_viable": Policy(leader=VIABLE_UCB),
    "etc": Policy(leader=ETC),
    "piyavskii": Policy(leader=PIYAVSKII),
    "gradient": Policy(leader=GRADIENT),
}
