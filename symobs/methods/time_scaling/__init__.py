"""The normal-form observer in a time that a function of the output scales."""
