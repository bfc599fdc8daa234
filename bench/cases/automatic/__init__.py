"""The accuracy of the default model."""
