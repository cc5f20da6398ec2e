"""What only a predator and its prey have: isoclines, and the tests of the conversion efficiency."""
