"""The inner loops, as kernels: `compile.native` says which part of Python they keep to."""
