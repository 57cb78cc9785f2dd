"""Many simulations side by side. Knows nothing of printing."""
