"""What can be read off a model's equations: linear forms, matrices and limits."""
