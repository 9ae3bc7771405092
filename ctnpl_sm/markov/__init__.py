"""Generators, uniformization and linear solves: arrays only, no economics."""
