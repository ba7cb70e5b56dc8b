"""The observer with an exactly linear error, in the coordinates of a normal form."""
