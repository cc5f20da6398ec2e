"""The engine: pure JAX, with arrays in, and arrays and a status out. docs/method.md gives its equations.

Many fits run side by side, one to a lane. Inside the iteration every array ends in the axis of lanes, so
that each operation runs along contiguous memory; lanes never exchange values. Arrays over time have a fixed
capacity and a traced count, so series of different lengths share one compilation.
"""
