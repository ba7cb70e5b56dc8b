"""The inner loops. Each is written once, in the part of Python that `native.translation` describes."""
