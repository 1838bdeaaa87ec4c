"""Importing this module registers the environment, so `gymnasium.make("nmpc_orc.gym:Orc-v0")` works in any process."""

import gymnasium

gymnasium.register("Orc-v0", entry_point="nmpc_orc:make_env")
