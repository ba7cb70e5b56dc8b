"""The System, and reading and writing model files."""
