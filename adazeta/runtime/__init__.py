"""The host: its hardware and memory, the ranks of a job, atomic files and signals."""
