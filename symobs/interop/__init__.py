"""Models from other tools, and observers for them."""
