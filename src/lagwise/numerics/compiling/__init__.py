"""What keeps a first run short. Kernels themselves use `numerics.jit`."""
