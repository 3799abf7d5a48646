"""What the numerics stand on: files, caches, threads, compiled kernels and devices."""
