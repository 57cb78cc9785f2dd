"""What `statespace`, `nonlinear` and `spectrum` share: scaled records, scores, doubts and the result."""
