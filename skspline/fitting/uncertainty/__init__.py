"""Standard errors and simulations, from the solver's equations."""
