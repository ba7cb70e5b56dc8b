"""Exact tools that know no control theory."""
