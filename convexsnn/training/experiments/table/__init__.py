"""Fit a user's table: by the search of ``convexsnn.regression``, or with one layer that learns from its spikes."""
