"""What the solvers share: the loop of stages, the networks, and the linear algebra that checks and finishes them."""
