"""This process's place in a job. It needs no torch, so the command line can ask early."""

import os

_VARIABLES = (
    ("RANK", "WORLD_SIZE", "LOCAL_RANK"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
)


def launched() -> tuple[int, int, int]:
    """(rank, size, rank on this host), as the launcher has set them."""
    for names in _VARIABLES:
        rank, size, local = (os.environ.get(name, "0") for name in names)
        if (rank + size + local).isdecimal() and int(size) > 1:
            return int(rank), int(size), int(local)
    return 0, 1, 0
