"""What `fusedprox.torch` and `fusedprox.jax` share. It imports neither framework."""
