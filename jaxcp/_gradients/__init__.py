"""The pure `log_evidence` and `change_probs`, their derivatives, and `learn`."""
