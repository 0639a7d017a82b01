"""Measurement records and their files."""
