"""Large jobs in chunks: on cores, devices or a cluster, and resumable. Knows nothing of what a chunk computes."""
