tol: 1.0e-6
