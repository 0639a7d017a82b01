"""How numba is driven: quickly, interruptibly, and with a cache that is safe. No mathematics."""
