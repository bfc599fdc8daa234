"""What `detect` does when no model is named: it lets the evidence choose an explanation."""
