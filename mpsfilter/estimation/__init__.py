"""Simulation, likelihoods, estimates and studies."""
