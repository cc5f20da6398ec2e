"""What a study does with each batch of series. All statistics come from the public analyses."""
