"""Bases, the measurement filter and strategies."""
