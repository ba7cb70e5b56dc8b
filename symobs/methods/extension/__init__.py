"""The normal-form observer after filters on the outputs, by Jo (2004)."""
