"""`Fit`, and what follows from an estimate: its errors, its summary and its warnings."""
