"""The losses that misfits and penalties are made of, one a file."""
