"""Running an observer. One driver serves a simulated plant and a log alike."""
