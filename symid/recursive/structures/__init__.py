"""What is tracked: each structure turns samples into regressors and errors."""
