"""What both solvers and the certificate share: boundary potentials, multipliers, the dual."""
