"""Each problem poses itself as a network, judges a point, and differentiates the answer."""
