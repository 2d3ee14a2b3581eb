"""Matrices and operators as linear maps on blocks of vectors, with their threads and MPI rows."""
