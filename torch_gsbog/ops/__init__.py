"""The kernels. Each has a scatter version for any device and a native one, behind one face."""
