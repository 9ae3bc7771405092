"""From a first stage to the best fixed point or maximum."""
