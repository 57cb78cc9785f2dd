"""What `statespace` and `nonlinear` share: scaled records, scores, doubts and the result."""
