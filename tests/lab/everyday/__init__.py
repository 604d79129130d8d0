"""Guests that run real Debian programs. See docs/everyday.md."""
