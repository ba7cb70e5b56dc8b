"""The integrators and the stepper of discrete systems, with their step control."""
