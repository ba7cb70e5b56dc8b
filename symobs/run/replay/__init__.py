"""An observer over measured data."""
