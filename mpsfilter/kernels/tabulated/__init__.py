"""One long record of a small system, whose maps are real matrices in a table.

`products` follows a record. `waiting` draws clicks, and `diffusion` draws currents.
"""
