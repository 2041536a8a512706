"""The kernels of continuous time: exponentials of a generator, and its jumps."""
