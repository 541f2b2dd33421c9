"""Reinforcement learning. A reader who trains no agent can skip this folder.

`seat` says what an agent observes and what its actions mean. `building` makes the environments of
pure functions, `episodes` keeps their state in an object, and `gym` and `pettingzoo` adapt that to
their libraries. `agent` plays a trained function in a sweep.
"""
