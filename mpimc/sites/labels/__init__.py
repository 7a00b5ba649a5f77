"""Quantum numbers, read from how an operator's symmetries act on a few vectors near a sample of states."""
