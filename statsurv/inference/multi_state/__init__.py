"""The probabilities of states, from the hazards of the transitions between them."""
