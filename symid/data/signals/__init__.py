"""Test inputs."""
