"""Residuals, concordance and supremum tests of fit."""
