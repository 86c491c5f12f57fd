"""The three estimators of Cox-Aalen transformation models."""
