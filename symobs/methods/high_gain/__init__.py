"""The high-gain observer, for a plant whose observability map is triangular in the inputs."""
