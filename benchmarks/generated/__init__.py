"""Seeded variants of epidemic models, and a judge of their solutions that shares no code with epidsl."""
