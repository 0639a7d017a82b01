"""Checks of the paper and of the library against each other. Run ``python -m validation``."""
