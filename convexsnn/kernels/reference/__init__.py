"""The reference back end: the list of its kernels, and what those of all networks share."""
