"""Follow the conditional state, and its derivatives, along a record of any kind."""
