"""From formulas and kernels to functions that run: in Python, through LLVM, or printed as C, MATLAB and Python."""
