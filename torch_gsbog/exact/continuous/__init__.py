"""The exact solver in continuous time. It shares Newton's method with the discrete one."""
