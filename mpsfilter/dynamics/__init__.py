"""Quantum Markov chains: models, their stationary states and their absorbers."""
