"""The eigenvectors that a gain can give the error, exactly and in floats."""
