"""The one place that maps a function of one member over a batch. It knows nothing of ecology.

`jax.vmap` defines the result. On a CPU a small compiler turns the same jaxpr into one SIMD kernel instead,
in which every number is a vector with a lane for each member. docs/architecture.md says how.
"""
