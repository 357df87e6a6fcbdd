"""From points to sums on cells: the only stage of a solve that touches points."""
