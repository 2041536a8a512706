"""What is trained by gradients: the networks that give the potentials."""
