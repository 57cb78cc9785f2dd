"""Remedies are tried, not guessed: the model is amended and refitted, and what helps names the cause."""
