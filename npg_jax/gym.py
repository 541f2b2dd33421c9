"""The Gymnasium environments of `rl/gym.py`. Importing this module registers them."""

from npg_jax.rl.gym import NewsvendorEnv, ScaledEnv, ScaledVectorEnv
from npg_jax.rl.gym import spaces as scaled_spaces

__all__ = ["NewsvendorEnv", "ScaledEnv", "ScaledVectorEnv", "scaled_spaces"]
