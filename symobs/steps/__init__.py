"""The recursions of observers, each written once as a kernel.

The library runs these kernels, and `render.code` prints them as C, MATLAB and Python. Their docstrings and comments are
printed with them, so they are written in ASCII and for the reader of the generated code.
"""
