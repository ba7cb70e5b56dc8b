"""The observer form in discrete time, with an output transformation and with past outputs."""
