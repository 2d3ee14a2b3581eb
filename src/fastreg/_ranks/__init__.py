"""What `fastreg.distributed` is made of. These modules need mpi4py."""
