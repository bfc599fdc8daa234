"""What all results share: `Result`, text and the canvas."""
