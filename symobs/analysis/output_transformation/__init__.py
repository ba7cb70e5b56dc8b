"""Normal forms in which a function ψ of the outputs is measured."""
