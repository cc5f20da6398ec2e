"""The engine: pure JAX functions of one fit, of any number of species. docs/method.md gives its equations.

Arrays go in, and arrays and a status come out. Nothing here knows of batches; `kernels` maps these functions.
What goes by time is a scan over the `Row`s of a `Grid`, so one program serves series of any length.
"""
