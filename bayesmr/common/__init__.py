"""Helpers that every layer may use. They know neither sparse algebra nor statistics."""
