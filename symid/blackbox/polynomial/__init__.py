"""`symid.arx`: difference equations."""
