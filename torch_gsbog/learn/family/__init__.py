"""One network for many problems. It learns their prices, and the potential follows from those."""
