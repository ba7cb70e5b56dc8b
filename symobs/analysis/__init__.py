"""Questions about a system: observability, the normal form and dynamic extension."""
