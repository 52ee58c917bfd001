"""The stages that all calculations share, as functions from one frozen value to the next."""
