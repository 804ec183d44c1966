"""Tensors in, tensors out. Private: ``reference`` defines what ``cpu`` and ``gpu`` must compute."""
