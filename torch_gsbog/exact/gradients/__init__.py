"""The derivatives of an exact bridge's results. No iteration is unrolled."""
