"""Normal models for several columns."""
