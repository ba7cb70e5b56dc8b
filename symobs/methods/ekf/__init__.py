"""The extended Kalman filter: continuous, discrete, or continuous with sampled outputs."""
