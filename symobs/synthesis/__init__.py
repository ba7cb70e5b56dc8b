"""The tools that several methods use to design an observer."""
