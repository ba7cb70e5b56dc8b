"""The design methods, one folder each. `core.registry` finds them, and docs/architecture.md shows how to add one."""
