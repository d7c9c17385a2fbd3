"""What each method needs and gives; choosing one and explaining the choice."""
