"""The model contract, the model families and the means."""
