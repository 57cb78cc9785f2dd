"""What the residuals say about the noise, and what that does to the spread of the estimates."""
