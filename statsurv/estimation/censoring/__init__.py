"""The weights with which subjects stay at risk after a competing or terminal event."""
