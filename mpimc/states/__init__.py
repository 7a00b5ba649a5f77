"""Spaces of states, and functions on them. Nothing here knows an operator."""
