"""The update that joins a law to a structure, its state, and its compiled loops."""
