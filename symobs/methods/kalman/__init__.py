"""The Kalman filter of a linear model: continuous, discrete, or with sampled outputs."""
