"""The PettingZoo environment of `rl/pettingzoo.py`, in which agents play both firms."""

from npg_jax.rl.pettingzoo import TurnBasedEnv, env

__all__ = ["TurnBasedEnv", "env"]
