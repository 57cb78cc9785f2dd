"""Many simulations side by side, on cores, devices or a cluster. Knows nothing of printing."""
