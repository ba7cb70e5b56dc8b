"""The observer of Choe (1991) for outputs that are read in turn, and the loop that it closes."""
