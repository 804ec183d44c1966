"""Neurons in discrete time: tracing a step, and the time loops that it is printed into."""
