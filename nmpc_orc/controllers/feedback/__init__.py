"""The baselines: PI loops with overrides, on sensor readings alone."""
