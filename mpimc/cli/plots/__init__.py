"""The report's picture."""
