"""Gradients of solutions, by linear algebra on the KKT conditions of the neurons that fired."""
