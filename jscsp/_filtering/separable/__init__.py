"""The separable pass, and everything that exists only to please XLA."""
