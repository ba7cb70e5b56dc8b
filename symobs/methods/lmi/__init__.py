"""A constant gain with a quadratic Lyapunov function, from a linear matrix inequality."""
