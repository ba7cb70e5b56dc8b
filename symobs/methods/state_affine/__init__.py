"""A Kalman-like observer for a model that is affine in its state, once the readings are put in."""
