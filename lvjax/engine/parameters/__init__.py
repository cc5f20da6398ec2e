"""How coordinates become each culture's process, and where they may go."""
