"""The first stage, as pure functions of arrays: sums, tile solves, parameter choice."""
