length: 1024
measurements: 256
nonzeros: 20
