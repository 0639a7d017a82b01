"""Matrix product states with a derivative, and the full ZZJ algorithm."""
