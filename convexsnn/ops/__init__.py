"""The torch ops above the kernels. Each file has one op: its schema, its fake, its gradient and its checks."""
