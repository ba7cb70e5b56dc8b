"""An observer beside its simulated plant: one run, a comparison of observers, or an ensemble."""
