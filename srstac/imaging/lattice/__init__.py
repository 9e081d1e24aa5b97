"""The tilted lattice on which a push-broom sensor took its samples, and those samples.

Raw samples lie where both parts of an index (u, v) are whole: u counts detectors across the track,
and v counts lines along it. The index is about `vectors @ (row, column)`, bent by relief and
attitude. `vectors` holds the across-track and the along-track vector, in cycles per pixel.
"""
