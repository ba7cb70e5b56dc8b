"""Compiled functions, the integrator and simulation."""
