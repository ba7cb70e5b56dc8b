"""Observer design, one file for each method."""
