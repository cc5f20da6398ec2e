"""A process: its dynamics with their noise and their observation; its likelihood and its simulation."""
