"""The normal-form observer after a change ψ(y) of the outputs."""
