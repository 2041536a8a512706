"""What graph searches tell about the potentials before any training."""
