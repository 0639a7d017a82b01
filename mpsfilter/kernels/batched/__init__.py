"""Many problems side by side, with one in each lane.

The mathematics is in `step`, `conditions` and `filters`, written as if for one complex number at a
time. Given ordinary arrays it serves the online filter. Given arrays of lanes, the same code runs
many trajectories, for `sampling`, `propagation` and `sites`.
"""
