"""Linear models from measured data: from a whole log, or sample by sample."""
