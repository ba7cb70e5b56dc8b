"""The observer normal form: its conditions, its construction, its check and its derivation."""
