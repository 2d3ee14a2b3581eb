"""How far to trust a linear estimate: exactly from a factorization, or by random probes."""
