"""One record of a large system, by products that skip the zeros of its operators.

`sandwiches` follows measured units. `following` follows clicks and currents, and `unravelling`
draws them, both by the series in `flows`. `overlaps` is the one dense product, for an MPS.
"""
