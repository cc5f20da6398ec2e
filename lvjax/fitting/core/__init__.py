"""The compiled likelihood core: pure JAX, with no checks or messages.

Every array ends in an axis of lanes, one lane to a fit, so that each operation runs along contiguous
memory. Lanes never exchange values. Arrays over time have a fixed capacity and a traced count, so series
of different lengths share one compilation.
"""
