"""The Riccati equation of the Kalman filter: whether it has a stabilising solution, and that solution."""
