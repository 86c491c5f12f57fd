"""The partial likelihood, for Cox's model, proportional rates and Fine-Gray."""
