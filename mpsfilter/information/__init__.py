"""Quantum Fisher information, by contraction."""
