"""Classifying sequences, or each of their steps, with recurrent adaptive neurons."""
